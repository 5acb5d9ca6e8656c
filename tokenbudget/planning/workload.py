"""The traffic that a plan is for: when requests come, of which tasks, and how large they are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tokenbudget.logs.arrivals import Arrivals, LoggedTask
from tokenbudget.logs.reader import LogFiles, LogReader
from tokenbudget.planning.server_model import ServerModel
from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.streams import Stream, poisson_stream, trace_stream


@dataclass(frozen=True)
class Workload:
    """What the user states wins over what a trace or a log shows."""

    arrival_rate: float  # per second, over all replicas
    mix: Mapping[str, float] | None
    prompt_tokens: float | None
    answer_tokens: float | None
    trace_files: LogFiles | None  # without one, arrivals are Poisson
    log_files: LogFiles | None
    reader: LogReader

    @property
    def trace(self) -> Arrivals | None:
        return self.reader.arrivals(self.trace_files) if self.trace_files else None

    @property
    def _logs(self) -> list[Arrivals]:
        """The trace and then the log. Most often they are one."""
        return [self.reader.arrivals(files) for files in dict.fromkeys((self.trace_files, self.log_files)) if files]

    @property
    def log_with_tasks(self) -> Arrivals | None:
        return next((log for log in self._logs if log.mix), None)

    def logged(self, task: str) -> LoggedTask:
        """What the trace shows of a task, or else the log."""
        own = [log.of_task(task) for log in self._logs] or [LoggedTask()]
        prompts = next((each.prompt_tokens for each in own if len(each.prompt_tokens)), np.empty(0))
        fullest = next((each for each in own if len(each.answers)), own[-1])
        return replace(fullest, prompt_tokens=prompts)

    def unnamed_share(self, server: ServerModel) -> float:
        """The share of the log's requests that name no task. With --mix, a log that names none gives only times."""
        if (named := self.log_with_tasks) is None:
            return float(bool(self.log_files) and self.mix is None)
        return named.fallback_share if server.counts_tokens else 0.0

    def stream(
        self, server: ServerModel, names: Sequence[str], share: Array, requests: int, seed: int, balanced: bool = False
    ) -> Stream:
        """About `requests` requests for one replica. A trace is repeated in full."""
        if (trace := self.trace) is None:
            return poisson_stream(self.arrival_rate / server.replicas, share, requests, seed, balanced)
        kinds = None if self.mix else trace.kinds(names)
        stream = trace_stream(trace.times_at(self.arrival_rate), kinds, share, server.replicas, requests, seed)
        if trace.unnamed_tokens is not None and server.counts_tokens:
            stream = replace(stream, unnamed_tokens=trace.unnamed_tokens[:, stream.origin])
        if trace.prompt_tokens is None or self.prompt_tokens is not None:
            return stream
        return replace(stream, prompt_tokens=trace.prompt_tokens[stream.origin])
