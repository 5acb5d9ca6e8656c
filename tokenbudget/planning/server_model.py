"""How a plan models the server: by each task's measured service times, or by a profile and token counts."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

from tokenbudget.queueing.profile import Profile, Term
from tokenbudget.queueing.replicas import Profiled, Replica, Timed
from tokenbudget.queueing.servers import Batching, Fifo


@dataclass(frozen=True)
class ServerModel:
    kind: Literal["fifo", "batching"]
    replicas: int
    overhead_s: float
    batch_slowdown: float | None
    max_batch: int | None
    profile: Profile | None

    @property
    def counts_tokens(self) -> bool:
        """Whether latency comes from the tokens of prompts, thoughts and answers. Otherwise it comes from timings."""
        return self.profile is not None

    @property
    def batch_limit(self) -> int | None:
        if self.kind == "fifo":
            return 1
        return self.max_batch or (self.profile.max_batch if self.profile else None)

    def queue(self, arrival_rate: float) -> Fifo | Batching:
        """One replica's. A random split of Poisson arrivals is Poisson, so one replica stands for all."""
        rate = arrival_rate / self.replicas
        return Fifo(rate) if self.kind == "fifo" else Batching(rate, self.batch_slowdown or 0.0, self.max_batch)

    def replica(self, arrival_rate: float) -> Replica:
        if self.profile is None:
            return Timed(self.queue(arrival_rate), self.overhead_s)
        changes = {"max_batch": self.batch_limit, "overhead_s": self.profile.overhead_s + self.overhead_s}
        return Profiled(arrival_rate / self.replicas, self.profile.model_copy(update=changes))

    def slower(self, factor: float) -> "ServerModel":
        """The same server, with each term of its profile `factor` times as large."""
        assert self.profile is not None
        terms = {term: factor * getattr(self.profile, term) for term in get_args(Term)}
        return replace(self, profile=self.profile.model_copy(update=terms))
