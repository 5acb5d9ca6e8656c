"""The traffic that a plan is for: Poisson arrivals, or a trace's."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import find_task
from tokenbudget.planning.plan_options import Options
from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.streams import Indices, Stream, poisson_stream, trace_stream


@dataclass(frozen=True)
class Trace:
    path: str
    times_s: Array
    tasks: tuple[str, ...] | None

    @property
    def rate(self) -> float:
        return (len(self.times_s) - 1) / float(self.times_s[-1])

    @property
    def mix(self) -> dict[str, float] | None:
        return None if self.tasks is None else dict(Counter(self.tasks))

    def times_at(self, rate: float) -> Array:
        return self.times_s * (self.rate / rate)

    def kinds(self, names: Sequence[str]) -> Indices | None:
        """Each request's place among `names`."""
        if self.tasks is None:
            return None
        places = {task: list(names).index(find_task(task, names, self.path)) for task in set(self.tasks)}
        return np.array([places[task] for task in self.tasks])


def read_trace(path: str) -> Trace:
    """A report plans many times, so a file is read again only when it has changed."""
    status = Path(path).stat() if Path(path).is_file() else None
    return _read(path, status and (status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=2)
def _read(path: str, version: object) -> Trace:
    from tokenbudget.measurements.arrivals import read_arrivals

    found = read_arrivals(Path(path))
    if not found.times_s[-1] > 0:
        raise TokenBudgetError(f"{path} needs requests at two different times at least.")
    return Trace(path, found.times_s, found.tasks)


def planned_stream(
    options: Options, names: Sequence[str], share: Array, requests: int, seed: int, balanced: bool = False
) -> Stream:
    """--mix wins over a trace's own tasks."""
    if options.arrivals is None:
        return poisson_stream(options.arrival_rate / options.replicas, share, requests, seed, balanced)
    trace = read_trace(options.arrivals)
    kinds = None if options.mix else trace.kinds(names)
    return trace_stream(trace.times_at(options.arrival_rate), kinds, share, options.replicas, requests, seed)
