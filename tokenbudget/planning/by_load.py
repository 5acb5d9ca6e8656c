"""Budgets that follow the load, and the ladder of budgets that a governor moves on."""

from dataclasses import dataclass, replace

from tokenbudget.planning.by_simulation import SEED
from tokenbudget.planning.choosing import Chooser
from tokenbudget.planning.plan import ByLoad, Figures
from tokenbudget.planning.solution import Solution
from tokenbudget.policies.policy import Ladder
from tokenbudget.queueing.following import LEVELS, Tuner
from tokenbudget.queueing.goal import Goal
from tokenbudget.queueing.refinement import BudgetTable


@dataclass(frozen=True)
class LoadTables:
    """The tuples of tables have one for each task. By default, the budgets are fixed."""

    in_flight: tuple[int, ...] = ()
    by_load: tuple[ByLoad, ...] = ()
    figures: Figures | None = None
    ladder: Ladder | None = None
    by_rung: tuple[ByLoad, ...] = ()


def load_tables(chooser: Chooser, fixed: Solution, goal: Goal) -> LoadTables:
    search, anchor = chooser.simulated.through(fixed.budgets, chooser.best_uniform(goal))
    tuner = Tuner(search, anchor, goal, SEED)
    table, pressure = tuner.tuned()
    by_load = tuple(map(ByLoad.of, search.demands(table)))
    tables = LoadTables(table.levels, by_load, Figures.of(search.long(table), goal.alpha))
    if not goal.has_limit:
        return tables
    rungs, log_costs, planned = tuner.ladder()
    log_cost_by_load = tuple(log_costs[planned] - pressure)
    ladder = Ladder(log_costs=tuple(log_costs), in_flight=tuple(LEVELS), log_cost_by_load=log_cost_by_load)
    by_rung = tuple(map(ByLoad.of, search.demands(BudgetTable(tuple(map(tuple, rungs))))))
    return replace(tables, ladder=ladder, by_rung=by_rung)
