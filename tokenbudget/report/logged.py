"""What a log's requests really got, by task and over time."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from tokenbudget.logs.columns import text_column
from tokenbudget.logs.log import Log
from tokenbudget.planning.workload import Workload
from tokenbudget.report.rendering import Column, Table
from tokenbudget.report.timeline import LATENCY_AXIS, LOAD_AXIS, Timeline, Windows

_COLUMNS = [
    *(Column("Task", "task"), Column("Requests", "requests", ",d"), Column("Failed", "failed", ",d")),
    *(Column("Budget", "budget", ".0f"), Column("Thought", "thinking_tokens", ".0f")),
    *(Column("Prompt", "prompt_tokens", ".0f"), Column("Output", "output_tokens", ".0f")),
    *(Column("Mean latency (s)", "mean_latency_s", ".3g"), Column("p95 (s)", "p95_latency_s", ".3g")),
    *(Column("No budget", "no_budget", ",d"), Column("Left early", "left_early", ",d")),
    Column("Closed by the deadline", "closed_by_deadline", ",d"),
]
_COUNTS = ["budget", "thinking_tokens", "prompt_tokens", "output_tokens"]
_FATES = {
    "no_budget": "got no budget",
    "left_early": "left early",
    "closed_by_deadline": "had their thought closed by the deadline",
}
_LEFT_STATUS = ("499", "499.0")


def logged_requests(workload: Workload) -> pd.DataFrame | None:
    """A failed request has neither counts nor a latency. None for a plan with no --log."""
    if workload.log_files is None:
        return None
    log = workload.reader.log(workload.log_files)
    measures = {name: log.counts(name) for name in _COUNTS} | {"latency_s": log.latency_s}
    rows = pd.DataFrame(measures, index=range(len(log.failed)), dtype=float)
    rows[log.failed] = np.nan
    return rows.assign(task=log.tasks or "", arrival_s=log.arrival_s, failed=log.failed, **_fates(log))


def _fates(log: Log) -> dict[str, NDArray[np.bool_]]:
    """Only those that the log records, since a count of 0 would say that none happened."""
    fates, left = {}, np.zeros_like(log.failed)
    if (statuses := text_column(log.grid, "status")) is not None and all(map(_is_a_code, set(statuses))):
        fates["left_early"] = left = np.isin(statuses, _LEFT_STATUS)
    if (budgets := log.counts("budget")) is not None or log.has("budget"):
        was_served = left | ~log.failed  # one that failed may never have come to need a budget
        fates["no_budget"] = was_served if budgets is None else was_served & np.isnan(budgets)
    if (closers := text_column(log.grid, "closed_by")) is not None:
        fates["closed_by_deadline"] = np.isin(closers, ["deadline"])
    return fates


def _is_a_code(status: str) -> bool:
    """A status such as "failure" does not say who gave up."""
    return not status or status[0].isdigit()


def logged_summary(requests: pd.DataFrame) -> str | None:
    counts = [
        f"{requests[fate].sum():,} ({requests[fate].mean():.1%}) {said}"
        for fate, said in _FATES.items()
        if fate in requests
    ]
    return f"Of {len(requests):,} requests, {'; '.join(counts)}." if counts else None


def logged_table(requests: pd.DataFrame) -> Table:
    groups = [(task or "(no task)", own) for task, own in requests.groupby("task")]
    rows = []
    for task, own in groups + [("all", requests)] * (len(groups) > 1):
        figures = [*own[[*_COUNTS, "latency_s"]].mean(), own["latency_s"].quantile(0.95)]
        known = [None if np.isnan(each) else each for each in figures]
        fates = [int(own[fate].sum()) if fate in own else None for fate in _FATES]
        rows.append((task, len(own), int(own["failed"].sum()), *known, *fates))
    return Table("logged", _COLUMNS, rows).without_empty_columns()


def logged_timeline(requests: pd.DataFrame) -> Timeline:
    windows = Windows(requests["arrival_s"].to_numpy(), fewest_each=20)
    latencies, budgets = requests["latency_s"].to_numpy(), requests["budget"].to_numpy()
    series = {
        LOAD_AXIS: {"": windows.rates},
        LATENCY_AXIS: {"Mean": windows.means(latencies), "p95": windows.p95s(latencies)},
        "Mean budget": {"": windows.means(budgets)},
    }
    known = {name: lines for name, lines in series.items() if not np.isnan([*lines.values()]).all()}
    return Timeline(windows.middles_s, windows.width_s, known)
