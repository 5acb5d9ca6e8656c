"""Which of an lm-eval task's metrics is its accuracy."""

from collections.abc import Iterable

_USUAL = ("acc", "exact_match", "math_verify", "pass@1")


def score_keys(keys: Iterable[str]) -> list[str]:
    """The "metric,filter" keys among a task's results."""
    return [key for key in keys if "," in key and not key.partition(",")[0].endswith(("_stderr", "bypass"))]


def accuracy_key(keys: Iterable[str]) -> str | None:
    """The first with a usual name, or else the first."""
    scores = score_keys(keys)
    return next((key for name in _USUAL for key in scores if key.startswith(f"{name},")), next(iter(scores), None))
