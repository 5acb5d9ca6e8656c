"""How many thinking tokens each kind of request should get.

    plan = solve(fit(load("results/qwen3-8b")), arrival_rate=0.1, alpha=30)

Each verb is imported on first use, so that grading needs no SciPy and planning needs no lm-eval.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.moved import MOVED, OldNames

if TYPE_CHECKING:
    from tokenbudget.comparing import compare
    from tokenbudget.curves import fit
    from tokenbudget.grading import grade
    from tokenbudget.measurements import load
    from tokenbudget.planning import simulate, solve

__all__ = ["TokenBudgetError", "compare", "fit", "grade", "load", "simulate", "solve"]
__version__ = "0.5.0"

sys.meta_path.append(OldNames())

_HOMES = {
    "load": "measurements",
    "fit": "curves",
    "solve": "planning",
    "simulate": "planning",
    "grade": "grading",
    "compare": "comparing",
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> Any:
    if f"{__name__}.{name}" in MOVED:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
