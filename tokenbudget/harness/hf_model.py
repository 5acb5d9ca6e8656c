"""`--model budget_hf`: lm-eval's hf model with thinking budgets, under a name of its own."""

from lm_eval import evaluator
from lm_eval.models.huggingface import HFLM

from tokenbudget.harness.enforcement import enforce_budgets, hf_engine
from tokenbudget.harness.evaluation import guard


class BudgetHF(HFLM):
    FOR_BUDGETS = True


# Both are done already, unless the start-up hook is off.
enforce_budgets(BudgetHF, hf_engine)
guard(evaluator)
