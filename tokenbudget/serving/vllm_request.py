"""What the adapter keeps of each request that is in the engine."""

import asyncio
import math
from dataclasses import dataclass, field
from typing import Any

from tokenbudget.serving.thoughts import Generation, Thoughts


@dataclass(eq=False)
class EngineRequest:
    original: Any  # vLLM's EngineCoreRequest, as the front end knows it
    generation: Generation
    thoughts: Thoughts
    ids_in_core: list[str]  # one more with each restart; the last is the one that runs
    came_in_a_pause: bool
    priority: int = 0  # the client's own; a lower one is served earlier
    close: list[int] = field(default_factory=list)  # that we are still to write; empty if it is left to vLLM
    tokens_before_the_marker: int = 0  # of that close; the policy's may change meanwhile
    unsent_close: list[int] = field(default_factory=list)  # in the restart's prompt, and not yet in the reply
    expected_step: float = 0.0  # by which it has its first token, if it finds a seat
    may_wait_for_more: bool = False  # than a seat: for its grammar to compile, or for a slot for its LoRA
    seats_freed_for_it: int = 0
    first_token_s: float = math.inf
    last_token_s: float = -math.inf  # since its last restart
    is_due: bool = False
    timer: asyncio.TimerHandle | None = None

    @property
    def has_had_output(self) -> bool:
        return self.first_token_s < math.inf

    @property
    def place(self) -> tuple[int, float]:
        """vLLM's queue is in this order."""
        return self.priority, self.thoughts.arrival_s - self.thoughts.head_start_s
