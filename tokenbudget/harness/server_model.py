"""lm-eval's local-completions model with thinking budgets, for sweeps, which work without the start-up hook."""

from lm_eval.models.openai_completions import LocalCompletionsAPI

from tokenbudget.harness.enforcement import enforce_budgets
from tokenbudget.harness.server_thinker import ServerThinker, server_engine


class BudgetServer(LocalCompletionsAPI):
    pass


enforce_budgets(BudgetServer, server_engine, ServerThinker)
