"""The budget's settings, as they come from gen_kwargs."""

from collections.abc import Mapping
from difflib import get_close_matches
from hashlib import blake2b
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.validation import Count, Positive, Real, Strict, validate

_OWN_KEYS = ("thinking_budget", "budget_mode", "wait_text", "answer_prefix", "latency_questions")
_ALLOWANCE_ALIASES = ("max_new_tokens", "max_tokens", "max_completion_tokens")

Text = Annotated[str, BeforeValidator(lambda value: "" if value is None else value)]
Stops = Annotated[tuple[str, ...], BeforeValidator(lambda value: (value,) if isinstance(value, str) else value or ())]


class Settings(Strict):
    """Everything but the budget itself, so that one thought can serve many budgets."""

    budget_mode: Literal["exact", "cap"] = "exact"
    wait_text: Text = "Wait"
    answer_prefix: Text = ""
    max_gen_toks: Positive = 256
    until: Stops = ()
    temperature: Annotated[Real, Field(ge=0, le=2)] = 0.1  # vLLM takes no more
    top_p: Annotated[Real, Field(gt=0, le=1)] = 1.0
    top_k: Annotated[int, Field(ge=-1)] = 0
    min_p: Annotated[Real, Field(ge=0, le=1)] = 0.0
    seed: Count | None = None


class RunSettings(Settings):
    thinking_budget: Count
    latency_questions: Count = 5


def parse_settings(gen_kwargs: Mapping[str, Any], where: str = "gen_kwargs") -> RunSettings:
    # Of two names for the allowance the later wins, and overrides come after a task's own keys.
    given = {"max_gen_toks" if key in _ALLOWANCE_ALIASES else key: value for key, value in gen_kwargs.items()}
    # Unlike in lm-eval, a stated temperature wins: tasks often say do_sample: false, and users override only one.
    if given.pop("do_sample", True) is False:
        given.setdefault("temperature", 0.0)
    if "thinking_budget" not in given and not any(map(_is_misspelt, given)):
        raise TokenBudgetError(f"{where}: no thinking budget is set. Add --gen_kwargs thinking_budget=N.")
    return validate(RunSettings, given, where)


def asks_for_budget(gen_kwargs: Mapping[str, Any] | None) -> bool:
    """Near misses count, so that a misspelt budget is refused and not ignored."""
    return any(key in _OWN_KEYS or _is_misspelt(key) for key in gen_kwargs or ())


def _is_misspelt(key: str) -> bool:
    if key in _OWN_KEYS or key == "thinking_token_budget":  # the latter is vLLM's own
        return False
    return bool(get_close_matches(key.lower(), ["thinking_budget"], cutoff=0.85))


def derive_seed(*parts: object) -> int:
    """A seed that depends on its parts alone, never on global random state."""
    return int.from_bytes(blake2b(repr(parts).encode(), digest_size=7).digest())
