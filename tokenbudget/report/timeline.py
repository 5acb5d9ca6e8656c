"""Load, latency and the cache's use over one simulated stretch of the plan's traffic."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tokenbudget.measurements.arrivals import read_trace
from tokenbudget.planning import Plan
from tokenbudget.planning.simulator import run_plan, stream_for
from tokenbudget.queueing.demand import Array

LOAD, LATENCY, CACHE = "Arrivals a second", "Mean system time (s)", "Cached tokens (thousands)"
WINDOWS, POISSON_REQUESTS = 90, 5_000


@dataclass(frozen=True)
class Timeline:
    times_s: Array  # the middle of each window
    window_s: float
    series: dict[str, dict[str, Array]]  # by measure, and then by kind of budgets; NaN where nothing arrived


def timeline(plan: Plan, seed: int) -> Timeline:
    options = plan.options
    stream = stream_for(plan, 1 if options.arrivals else POISSON_REQUESTS, seed)
    if options.arrivals:
        times = read_trace(options.arrivals).times_at(options.arrival_rate)[stream.origin]
    else:
        times = np.cumsum(stream.gaps_s[stream.warm_up :])
    windows = min(WINDOWS, max(1, len(times) // 10))
    width = float(times.max()) / windows
    window = np.minimum(times // width, windows - 1).astype(int)

    def means(values: Array) -> Array:
        return np.array(pd.Series(values).groupby(window).mean().reindex(range(windows)), dtype=np.float64)

    rates = np.bincount(window, minlength=windows) / width * (1 if options.arrivals else options.replicas)
    series: dict[str, dict[str, Array]] = {LOAD: {"": rates}, LATENCY: {}}
    for name, following in (("Fixed", False), ("Following the load", True))[: 1 + bool(plan.in_flight)]:
        served = run_plan(plan, stream, following)
        series[LATENCY][name] = means(served.system_time_s)
        if (cached := served.passage.cached_tokens) is not None:
            series.setdefault(CACHE, {})[name] = means(cached[stream.warm_up :] / 1000)
    return Timeline((np.arange(windows) + 0.5) * width, width, series)
