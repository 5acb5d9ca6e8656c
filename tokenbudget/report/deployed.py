"""The table of the decision: the budgets that a policy from the plan deploys, and what they give each task."""

import numpy as np

from tokenbudget.planning import Plan
from tokenbudget.planning.by_simulation import SEED, THOROUGH
from tokenbudget.planning.setup import Setup
from tokenbudget.planning.simulator import run_plan, stream_for
from tokenbudget.report.rendering import Column, Table
from tokenbudget.report.tables import SYSTEM_TIME, TASK, plan_table, score_column


def decision_table(plan: Plan, setup: Setup) -> Table:
    """A plan stores each task's figures for its fixed budget only, so those by load are simulated here."""
    if plan.following is None:
        return plan_table(plan)
    # As long as the run behind the headline, and with its seed, so that the rows add up to it.
    stream = stream_for(plan, setup, THOROUGH[setup.server.kind].long_requests, SEED + 1)
    served = run_plan(plan, stream, following=True)
    levels = served.run.rows[stream.warm_up :]
    rows = []
    for index, (name, task) in enumerate(plan.tasks.items()):
        budgets, own = task.demand(following=True).budgets.astype(int), served.task == index
        usual = burst = accuracy = mean_s = None
        if own.any():
            usual, burst = np.quantile(budgets[levels[own]], [0.5, 0.05], method="lower").tolist()
            accuracy, mean_s = float(served.accuracy[own].mean()), float(served.system_time_s[own].mean())
        rows.append((name, usual, int(budgets[0]), burst, accuracy, mean_s, task.share))
    columns = [TASK, Column("Usual budget", "median_budget", "d"), Column("When idle", "idle_budget", "d")]
    columns += [Column("In a burst", "p5_budget", "d"), score_column(plan.provenance), SYSTEM_TIME]
    return Table("deployed", [*columns, Column("Share", "share", ".1%")], rows)
