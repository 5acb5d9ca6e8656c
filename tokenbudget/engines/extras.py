"""The optional engines."""

from importlib.util import find_spec

from tokenbudget.basics.errors import TokenBudgetError

SERVER_ENGINE = "local-completions"
_NEEDS = {"vllm": ("vllm",), "hf": ("torch", "transformers", "accelerate"), "server": ("transformers", "tenacity")}


def require_engine(name: str) -> None:
    extra = "server" if name == SERVER_ENGINE else name
    if missing := [module for module in _NEEDS[extra] if find_spec(module) is None]:
        raise TokenBudgetError(
            f"The {name} engine needs {', '.join(missing)}. In a tokenbudget checkout, run: pip install '.[{extra}]'"
        )
