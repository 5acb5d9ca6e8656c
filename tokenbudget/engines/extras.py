"""The optional engines."""

from importlib.util import find_spec

from tokenbudget.basics.errors import TokenBudgetError

_NEEDS = {"vllm": ("vllm",), "hf": ("torch", "transformers", "accelerate")}


def require_engine(name: str) -> None:
    if missing := [module for module in _NEEDS[name] if find_spec(module) is None]:
        raise TokenBudgetError(
            f"The {name} engine needs {', '.join(missing)}. In a tokenbudget checkout, run: pip install '.[{name}]'"
        )
