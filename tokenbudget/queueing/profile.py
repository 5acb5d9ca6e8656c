"""What tokens cost on one server that batches."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, model_serializer, model_validator

from tokenbudget.basics.stored import Stored, read_stored
from tokenbudget.basics.validation import Positive, Real

Seconds = Annotated[Real, Field(ge=0, le=1e4)]
Limit = Annotated[Positive, Field(le=10**12)]
Term = Literal["step_s", "request_s", "context_token_s", "prefill_token_s", "overhead_s"]
POOR_ERROR = 0.1


class Reach(Stored):
    """How far some requests went."""

    in_flight: float
    prompt_tokens: float
    output_tokens: float
    cached_tokens: float


class Profile(Stored):
    """What tokens cost on one server. Each step gives every running request one token.

    A step takes `step_s`, plus `request_s` for each running request, `context_token_s` for each token in the KV cache,
    and `prefill_token_s` for each prompt token that it reads. All are in seconds. The cache holds `cache_tokens`
    tokens, and a batch `max_batch` requests.
    """

    model_config = ConfigDict(extra="forbid")  # people write these by hand, and a misspelt limit would be no limit

    format: Literal[1, 2] = 2
    step_s: Seconds
    request_s: Seconds
    context_token_s: Seconds
    prefill_token_s: Seconds
    cache_tokens: Limit | None = None
    max_batch: Limit | None = None
    overhead_s: Seconds = 0.0  # for each request, outside the steps
    source: str | None = None  # what it was fitted to
    error: Annotated[Real, Field(ge=0)] | None = None  # of that fit: the mean relative error of a request's latency
    unidentified: tuple[Term, ...] = ()  # the terms that those data did not fix within a factor of two
    reach: Reach | None = None  # of those data

    @model_serializer(mode="wrap")
    def _as_stored(self, usual: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        """A profile of format 1 is written back as it was, so that a stored focus still matches it."""
        added_later = ("error", "unidentified", "reach")
        return {key: value for key, value in usual(self).items() if value or key not in added_later}

    @model_validator(mode="after")
    def _takes_time(self) -> Self:
        if not (self.step_s or self.request_s):
            raise ValueError("step_s and request_s are both 0, so a token would take no time")
        return self

    @classmethod
    def read(cls, path: str | Path) -> "Profile":
        """Open the profile that is stored at `path`."""
        return read_stored(cls, Path(path).expanduser(), "a server's profile")

    def work_s(self, prompt: Any, output: Any) -> Any:
        """What a request adds to the steps that all share."""
        decoding_s = self.request_s * output + self.context_token_s * token_steps(prompt, output)
        return decoding_s + self.prefill_token_s * prompt

    def alone_s(self, prompt: Any, output: Any) -> Any:
        """The seconds that a request takes on an idle server, for `prompt` and `output` tokens."""
        return self.overhead_s + self.step_s * output + self.work_s(prompt, output)


def token_steps(prompt: Any, output: Any) -> Any:
    """A request's tokens in the cache, summed over its steps."""
    return output * (prompt + (output - 1) / 2)
