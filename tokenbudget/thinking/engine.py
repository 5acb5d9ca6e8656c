"""What the budget rule needs from an engine: token ids in, a stream of token ids out."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from tokenbudget.thinking.settings import Settings


@dataclass(frozen=True)
class Request:
    prompt: list[int]
    max_tokens: int
    settings: Settings
    seed: int
    stop: frozenset[int] = frozenset()  # nothing else ends a request early; the id is the last one returned
    banned: frozenset[int] = frozenset()
    job: int = 0  # the same for requests that are likely to share a long prefix
    cache_salt: str | None = None  # only requests with one salt may share cached prefixes


class Update(NamedTuple):
    key: int
    tokens: list[int]
    finished: bool


class Cache(NamedTuple):
    block_tokens: int
    tokens: int  # of each engine
    engines: int = 1  # more than one on a data-parallel server
    is_overstated: bool = False


class Engine(Protocol):
    name: str
    device: str
    context_length: int
    max_batch: int
    cache_tokens: int  # how many tokens, over all requests, stay in memory together
    block_tokens: int  # the unit in which prefixes are shared
    end_of_turn: frozenset[int]
    cache: Cache | None = None  # as vLLM describes it
    pads_its_batch: bool = False
    long_prompts_must_be_greedy: bool = False

    def submit(self, key: int, request: Request) -> None: ...

    def step(self) -> list[Update]: ...

    def cancel(self, key: int) -> None: ...
