"""`--model budget_vllm`: lm-eval's vllm model with thinking budgets, under a name of its own."""

from lm_eval import evaluator
from lm_eval.models.vllm_causallms import VLLM

from tokenbudget.harness.enforcement import enforce_budgets, vllm_engine
from tokenbudget.harness.evaluation import guard


class BudgetVLLM(VLLM):
    FOR_BUDGETS = True


# Both are done already, unless the start-up hook is off.
enforce_budgets(BudgetVLLM, vllm_engine)
guard(evaluator)
