"""The errors that users are meant to see."""


class TokenBudgetError(ValueError):
    """Bad input or an impossible request. The message names the cause and the remedy."""


class EngineError(RuntimeError):
    """The engine failed or broke the budget. The run stops, so that nothing is scored."""
