"""The budget's settings, as they come from gen_kwargs."""

from collections.abc import Mapping
from difflib import get_close_matches
from hashlib import blake2b
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.model_args import NO_PENALTIES
from tokenbudget.basics.validation import Count, Positive, Real, Strict, validate

_OWN_KEYS = (
    *("thinking_budget", "budget_mode", "wait_text", "answer_prefix", "latency_questions"),
    *("as_served", "closing_text", "bare_close", "thinking_off"),
)
_ALLOWANCES = ("max_gen_toks", "max_new_tokens", "max_tokens", "max_completion_tokens")  # in lm-eval's order
# Settings of transformers and vLLM that we lack, with the value at which they change nothing.
_NEUTRAL = {
    **dict.fromkeys(("num_beams", "num_beam_groups", "num_return_sequences", "n", "best_of", "typical_p"), 1),
    **dict.fromkeys(("min_tokens", "min_new_tokens", "min_length", "no_repeat_ngram_size", "diversity_penalty"), 0),
    **dict.fromkeys(("use_beam_search", "ignore_eos", "include_stop_str_in_output", "echo", "stream"), False),
    "spaces_between_special_tokens": False,
}
# The first two act on beams alone, and special tokens are never scored.
_WITHOUT_EFFECT = ("length_penalty", "early_stopping", "use_cache", "skip_special_tokens")
# What a server does not do for a request. Under `as_served`, a task's own settings for these are left out.
_NOT_SERVED = ("answer_prefix", "gen_prefix", "until")
SERVED_ANSWER_TOKENS = 1024


def _as_stops(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list | tuple) else () if value is None else (value,)


Text = Annotated[str, BeforeValidator(lambda value: "" if value is None else value)]
Stops = Annotated[tuple[str, ...], BeforeValidator(_as_stops)]


class Settings(Strict):
    """Everything but the budget itself, so that one thought can serve many budgets."""

    as_served: bool = False  # a cap that closes the thought as our middleware does, with nothing forced after it
    closing_text: Text = ""  # a phrase before the close of a thought that is forced to end
    bare_close: bool = False  # as served, but by a vLLM without our middleware
    thinking_off: bool = False  # by the chat template's own switch, which may change the whole prompt
    budget_mode: Literal["exact", "cap"] = "exact"
    wait_text: Text = "Wait"
    answer_prefix: Text = ""
    gen_prefix: Text = ""  # a task's own prefix, which lm-eval does not count as part of the response
    stop_at_answer: bool = False  # end a forced answer as soon as it is given; our tasks switch it on
    max_gen_toks: Positive = 256
    until: Stops = ()
    temperature: Annotated[Real, Field(ge=0, le=2)] = 0.1  # vLLM takes no more
    top_p: Annotated[Real, Field(gt=0, le=1)] = 1.0
    top_k: Annotated[int, Field(ge=-1)] = 0
    min_p: Annotated[Real, Field(ge=0, le=1)] = 0.0
    repetition_penalty: Annotated[Real, Field(gt=0)] = 1.0
    presence_penalty: Annotated[Real, Field(ge=-2, le=2)] = 0.0
    frequency_penalty: Annotated[Real, Field(ge=-2, le=2)] = 0.0
    seed: Count | None = None

    @model_validator(mode="after")
    def _can_be_served(self) -> Self:
        forced = [name for name in _NOT_SERVED if getattr(self, name)]
        if self.as_served and (forced or self.budget_mode != "cap"):
            what = forced[0] if forced else "budget_mode: exact"
            raise ValueError(f"as_served measures what a server generates, which has no {what}; leave one out")
        if self.bare_close and not self.as_served:
            raise ValueError("bare_close measures a server without our middleware, so it needs as_served")
        if self.bare_close and self.closing_text:
            raise ValueError("bare_close forces the end marker alone, so it takes no closing_text; leave one out")
        return self

    @property
    def forced_text(self) -> str:
        """What follows the close."""
        return self.answer_prefix or self.gen_prefix

    @property
    def stops_at_answer(self) -> bool:
        """An answer that was not forced may work its way to the result, so it is never stopped."""
        return self.stop_at_answer and bool(self.forced_text)

    @property
    def sampling(self) -> dict[str, Any]:
        """Under the names of vLLM's request fields, neutral ones included."""
        return self.model_dump(include={"temperature", "top_p", "top_k", "min_p", *NO_PENALTIES})


class RunSettings(Settings):
    thinking_budget: Count
    latency_questions: Count = 5

    @model_validator(mode="after")
    def _has_a_thought_for_its_budget(self) -> Self:
        if self.thinking_off and self.thinking_budget:
            raise ValueError("thinking_off leaves no thought, so its thinking_budget is 0")
        return self


def parse_settings(gen_kwargs: Mapping[str, Any], where: str = "gen_kwargs") -> RunSettings:
    given = {key: value for key, value in gen_kwargs.items() if not _changes_nothing(key, value)}
    if allowances := [given.pop(key) for key in _ALLOWANCES if key in given]:
        given["max_gen_toks"] = allowances[0]
    if lacking := next((key for key in given if key in _NEUTRAL), None):
        raise TokenBudgetError(
            f"{where}: {lacking}={given[lacking]} cannot hold under a thinking budget, which draws one sequence token "
            f"by token. Add --gen_kwargs {lacking}={_NEUTRAL[lacking]}."
        )
    if "stop" in given:
        given["until"] = (*_as_stops(given.get("until")), *_as_stops(given.pop("stop")))
    # Unlike in lm-eval, a stated temperature wins: tasks often say do_sample: false, and users override only one.
    if given.pop("do_sample", True) is False:
        given.setdefault("temperature", 0.0)
    if given.get("temperature") == 0 and given.get("top_p") == 0:
        del given["top_p"]
    if given.get("thinking_off"):
        given.setdefault("thinking_budget", 0)
    if "thinking_budget" not in given and not any(map(_is_misspelt, given)):
        raise TokenBudgetError(f"{where}: no thinking budget is set. Add --gen_kwargs thinking_budget=N.")
    return validate(RunSettings, given, where)


def _changes_nothing(key: str, value: Any) -> bool:
    is_unset = value is None and key not in _OWN_KEYS and not _is_misspelt(key)
    return is_unset or key in _WITHOUT_EFFECT or (key in _NEUTRAL and value == _NEUTRAL[key])


def sets_an_allowance(gen_kwargs: Mapping[str, Any]) -> bool:
    return any(gen_kwargs.get(key) is not None for key in _ALLOWANCES)


def overridden(gen_kwargs: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """An allowance among the overrides wins under any of its names."""
    beaten = _ALLOWANCES if sets_an_allowance(overrides) else ()
    own = _as_served(gen_kwargs) if {**gen_kwargs, **overrides}.get("as_served") else gen_kwargs
    return {key: value for key, value in own.items() if key not in beaten} | dict(overrides)


def _as_served(gen_kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """A task's allowance suits an answer behind its prefix, and is too small for one in prose."""
    allowances = [gen_kwargs[key] for key in _ALLOWANCES if isinstance(gen_kwargs.get(key), int)]
    kept = {key: value for key, value in gen_kwargs.items() if key not in (*_NOT_SERVED, "stop", *_ALLOWANCES)}
    return kept | {"budget_mode": "cap", "max_gen_toks": max([SERVED_ANSWER_TOKENS, *allowances])}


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
