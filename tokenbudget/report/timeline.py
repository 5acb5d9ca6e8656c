"""Load, latency and the cache's use over one simulated stretch of the plan's traffic."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tokenbudget.planning import Plan
from tokenbudget.planning.setup import Setup
from tokenbudget.planning.simulator import run_plan, stream_for
from tokenbudget.queueing.demand import Array

LOAD_AXIS, SYSTEM_TIME_AXIS, CACHE_AXIS = "Arrivals a second", "Mean system time (s)", "Cached tokens (thousands)"
P95_AXIS, LATENCY_AXIS = "p95 system time (s)", "Latency (s)"
WINDOWS, TIMELINE_REQUESTS = 90, 5_000


@dataclass(frozen=True)
class Timeline:
    times_s: Array  # the middle of each window
    window_s: float
    series: dict[str, dict[str, Array]]  # by measure, and then by kind of budgets; NaN where nothing arrived


class Windows:
    """Equal stretches of time, and the requests that arrived in each."""

    def __init__(self, times_s: Array, fewest_each: int = 10) -> None:
        self._count = min(WINDOWS, max(1, len(times_s) // fewest_each))
        self.width_s = float(times_s.max()) / self._count
        self._window = np.minimum(times_s // self.width_s, self._count - 1).astype(int)
        self.middles_s = (np.arange(self._count) + 0.5) * self.width_s
        self.rates = np.bincount(self._window, minlength=self._count) / self.width_s

    def means(self, values: Array) -> Array:
        return np.array(pd.Series(values).groupby(self._window).mean().reindex(range(self._count)))

    def p95s(self, values: Array) -> Array:
        return np.array(pd.Series(values).groupby(self._window).quantile(0.95).reindex(range(self._count)))


def timeline(plan: Plan, setup: Setup, seed: int) -> Timeline:
    options = plan.options
    stream = stream_for(plan, setup, 1 if options.arrivals else TIMELINE_REQUESTS, seed)
    if trace := setup.workload.trace:
        times_s = trace.times_at(options.arrival_rate)[stream.origin]
    else:
        times_s = np.cumsum(stream.gaps_s[stream.warm_up :])
    windows = Windows(times_s, fewest_each=40 if options.max_p95 else 10)  # the p95 of a few is only their largest
    series: dict[str, dict[str, Array]] = {
        LOAD_AXIS: {"": windows.rates * (1 if options.arrivals else options.replicas)},
    }
    measures = {SYSTEM_TIME_AXIS: windows.means} if options.max_latency or not options.max_p95 else {}
    measures |= {P95_AXIS: windows.p95s} if options.max_p95 else {}
    for name in ("Fixed", "Following the load") if plan.in_flight else ("Fixed",):
        served = run_plan(plan, stream, following=name != "Fixed")
        for axis, measure in measures.items():
            series.setdefault(axis, {})[name] = measure(served.system_time_s)
        if (cached := served.run.cached_tokens) is not None:
            series.setdefault(CACHE_AXIS, {})[name] = windows.means(cached[stream.warm_up :] / 1000)
    return Timeline(windows.middles_s, windows.width_s, series)
