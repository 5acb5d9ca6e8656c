"""Budgets and a deadline inside vLLM's own server: `vllm serve --middleware tokenbudget.serving.BudgetMiddleware`."""

from tokenbudget.policies.governor import Governor
from tokenbudget.serving.middleware import BudgetMiddleware

__all__ = ["BudgetMiddleware", "Governor"]
