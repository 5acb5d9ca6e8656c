"""A policy applied inside vLLM's own server: `vllm serve --middleware tokenbudget.serving.BudgetMiddleware`."""

from tokenbudget.serving.middleware import BudgetMiddleware

__all__ = ["BudgetMiddleware"]
