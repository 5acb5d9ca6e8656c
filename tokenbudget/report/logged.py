"""What a log's requests really got, by task and over time."""

import numpy as np
import pandas as pd

from tokenbudget.logs.cache import read_log
from tokenbudget.planning import Options
from tokenbudget.report.rendering import Column, Table
from tokenbudget.report.timeline import LOAD_AXIS, Timeline, Windows

_COLUMNS = [
    *(Column("Task", "task"), Column("Requests", "requests", ",d"), Column("Failed", "failed", ",d")),
    *(Column("Budget", "budget", ".0f"), Column("Thought", "thinking_tokens", ".0f")),
    *(Column("Prompt", "prompt_tokens", ".0f"), Column("Output", "output_tokens", ".0f")),
    *(Column("Mean latency (s)", "mean_latency_s", ".3g"), Column("p95 (s)", "p95_latency_s", ".3g")),
]
_COUNTS = ["budget", "thinking_tokens", "prompt_tokens", "output_tokens"]


def logged_requests(options: Options) -> pd.DataFrame | None:
    """A failed request has neither counts nor a latency. None for a plan with no --log."""
    if options.log is None:
        return None
    log = read_log(options.log, options.where)
    measures = {name: log.counts(name) for name in _COUNTS} | {"latency_s": log.latency_s}
    rows = pd.DataFrame(measures, index=range(len(log.failed)), dtype=float)
    rows[log.failed] = np.nan
    return rows.assign(task=log.tasks or "", arrival_s=log.arrival_s, failed=log.failed)


def logged_table(requests: pd.DataFrame) -> Table:
    groups = [(task or "(no task)", own) for task, own in requests.groupby("task")]
    rows = []
    for task, own in groups + [("all", requests)] * (len(groups) > 1):
        figures = [*own[[*_COUNTS, "latency_s"]].mean(), own["latency_s"].quantile(0.95)]
        rows.append((task, len(own), int(own["failed"].sum()), *(None if np.isnan(each) else each for each in figures)))
    return Table("logged", _COLUMNS, rows).without_empty_columns()


def logged_timeline(requests: pd.DataFrame) -> Timeline:
    windows = Windows(requests["arrival_s"].to_numpy(), fewest_each=20)
    latencies, budgets = requests["latency_s"].to_numpy(), requests["budget"].to_numpy()
    series = {
        LOAD_AXIS: {"": windows.rates},
        "Latency (s)": {"Mean": windows.means(latencies), "p95": windows.p95s(latencies)},
        "Mean budget": {"": windows.means(budgets)},
    }
    known = {name: lines for name, lines in series.items() if not np.isnan([*lines.values()]).all()}
    return Timeline(windows.middles_s, windows.width_s, known)
