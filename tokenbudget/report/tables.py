"""The tables that the commands print and the report holds."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence

from tokenbudget.basics.provenance import Provenance
from tokenbudget.curves.responses import departure_from_paper
from tokenbudget.curves.task_curve import PARAMETERS, Curves
from tokenbudget.measurements.paper import PRINTED_BUDGETS
from tokenbudget.planning import Options, Plan, Simulation
from tokenbudget.planning.cautions import IS_EXTRAPOLATED
from tokenbudget.planning.plan import Figures, Interval, TaskPlan
from tokenbudget.planning.tradeoffs import Alternative
from tokenbudget.replay.result import Replay
from tokenbudget.report.rendering import Column, Table, show

TASK = Column("Task", "task")
BUDGET_COLUMN = Column("Budget", "budget", "d")
SYSTEM_TIME = Column("Mean system time (s)", "mean_system_time_s", ".4g")
P95 = Column("p95 (s)", "p95_system_time_s", ".4g")
UTILISATION = Column("Utilisation", "utilisation", ".1%")
OBJECTIVE = Column("J", "objective", ".4f")
TWO_OPTIMA = "The plan rests on {other}, and not on these parameters. So the two optima differ."
ESTIMATED_LATENCY = (
    "Service times are estimates. The few timed thoughts give the cost of a token, and all thoughts give the mean "
    "length at each budget."
)
MISFIT = "Misfit names the measure for which the paper's shape does not fit the data."
ALL_TASKS = "all tasks"
_STYLES = {"A": ".4f", "b": ".3g", "D": ".4f", "t0": ".4g", "c": ".3g"}


def score_column(provenance: Provenance) -> Column:
    return Column(provenance.score_name.capitalize(), "accuracy", ".1%")


def leads_with_a_limit(options: Options, provenance: Provenance) -> bool:
    """Whether α and J are side matters. They are not for the paper's curves on the paper's server."""
    return options.goal.has_limit and (provenance.kind, options.server) != ("paper", "fifo")


def as_shares(interval: Interval) -> Interval:
    """An interval that was moved, or made from a standard error, may pass the ends of what a share can be."""
    return max(0.0, interval[0]), min(1.0, interval[1])


def _budget_columns(tasks: Iterable[str]) -> list[Column]:
    return [Column(task, f"budget_{task}", "d") for task in tasks]


def plan_table(plan: Plan) -> Table:
    columns = [TASK, BUDGET_COLUMN, Column("95% interval", "budget", ".0f"), score_column(plan.provenance)]
    columns += [Column("Service (s)", "service_time_s", ".3g"), Column("Share", "share", ".1%")]
    columns += [Column("Tokens used", "thinking_tokens", ".0f"), Column("Curve", "basis")]
    rows = []
    for name, task in plan.tasks.items():
        used = task.thinking_tokens if task.thought_lengths else None
        curve = task.basis if plan.provenance.kind == "measured" else None
        rows.append((name, task.budget, task.interval, task.accuracy, task.service_time_s, task.share, used, curve))
    return Table("plan", columns, rows).without_empty_columns()


def full_plan_table(plan: Plan) -> Table:
    """For a reader who has only this table: each task with its intervals, and a last row for the whole traffic."""
    tasks, intervals = plan_table(plan), plan.intervals
    columns = list(tasks.columns)
    after = columns.index(score_column(plan.provenance)) + 1
    columns[after:after] = [Column("95% interval", "accuracy", ".1%")]
    columns += [SYSTEM_TIME, Column("95% interval", "mean_system_time_s", ".4g"), P95]
    rows = [
        (*row[:after], task.accuracy_interval, *row[after:], None, None, None)
        for row, task in zip(tasks.rows, plan.tasks.values(), strict=True)
    ]
    totals = {"task": ALL_TASKS, "accuracy": plan.accuracy, "service_time_s": plan.mean_service_time_s, "share": 1.0}
    total = [totals.get(column.key) for column in tasks.columns]
    total[after:after] = [as_shares(intervals["accuracy"]) if "accuracy" in intervals else None]
    p95_s = plan.simulated.p95_system_time_s if plan.simulated else None
    rows.append((*total, plan.mean_system_time_s, intervals.get("mean_system_time_s"), p95_s))
    notes = [*(each for each in plan.warnings if IS_EXTRAPOLATED in each), *plan.notes]
    return Table("plan", columns, rows, notes).without_empty_columns()


def likely_levels(plan: Plan) -> range:
    """The rows of the table by load that a burst could reach. The policy has them all."""
    usually = plan.options.arrival_rate / plan.options.replicas * plan.deployed.mean_system_time_s
    return range(bisect_right(plan.in_flight, 16 + 8 * usually))


def following_table(plan: Plan, most_rows: int = 10) -> Table:
    levels = likely_levels(plan)
    shown = sorted({*levels[:: math.ceil(len(levels) / most_rows) or 1], *levels[-1:]})
    columns = [Column("Others in flight", "in_flight", "d"), *_budget_columns(plan.tasks)]
    rows = [
        (plan.in_flight[level], *(task.by_load.budgets[level] for task in plan.tasks.values() if task.by_load))
        for level in shown
    ]
    return Table("following", columns, rows)


def traffic_table(simulation: Simulation) -> Table:
    columns = [Column("Traffic", "traffic"), Column("Arrivals a second", "arrival_rate", ".3g")]
    columns += [Column("Budgets", "budgets"), score_column(simulation.provenance), SYSTEM_TIME, P95]
    rows = []
    for each in simulation.by_traffic:
        for name, got in (("fixed", each.fixed), ("follow the load", each.following)):
            objective = got.objective if got and not simulation.options.goal.has_limit else None
            rows.append((each.traffic, each.arrival_rate, name, *_cells(got), objective))
    return Table("by_traffic", [*columns, Column("J", "objective", ".2f")], rows).without_empty_columns()


def speed_table(simulation: Simulation) -> Table:
    columns = [Column("Server's speed", "speed", ".0%"), Column("Budgets", "budgets")]
    rows = [
        (each.speed, name, *_cells(got))
        for each in simulation.by_speed
        for name, got in (("by the load alone", each.following), ("with the governor", each.governed))
    ]
    return Table("by_speed", [*columns, score_column(simulation.provenance), SYSTEM_TIME, P95], rows)


def _cells(got: Figures | None) -> tuple[float | None, float, float]:
    return (got.accuracy, got.mean_system_time_s, got.p95_system_time_s) if got else (None, math.inf, math.inf)


def parameter_table(curves: Curves, plan: Plan | None = None, on_the_papers_shapes: Plan | None = None) -> Table:
    """The paper's Table I for these curves. Its CSV reads back as a parameter table.

    A plan that rests on other curves has another optimum than these parameters give, so both are shown.
    """
    planned = plan.tasks if plan else {}
    is_fitted = curves.provenance.thinking_off or all(task.basis in ("fitted", None) for task in planned.values())
    by_parameters = on_the_papers_shapes.tasks if on_the_papers_shapes else {}
    columns = [TASK, *(Column(name, name, style) for name, style in _STYLES.items())]
    columns += [Column("Service variance (s^2)", "service_variance_s2", ".2g"), Column("Weight", "weight", "g")]
    columns += [Column("ℓ* from these parameters", "continuous_from_parameters", ".2f")]
    columns += [Column("ℓ*" if is_fitted else "ℓ* of the plan", "continuous", ".2f")]
    columns += [Column("ℓ* in the paper", "printed", ".1f"), Column("Misfit", "misfit")]
    printed = PRINTED_BUDGETS if plan and is_the_papers(plan) else {}
    is_weighted, rows = any(task.weight != 1 for task in curves.tasks.values()), []
    for name, task in curves.tasks.items():
        parameters = [*(getattr(task, parameter) for parameter in PARAMETERS), task.service_variance_s2 or None]
        optima = [each[name].continuous if name in each else None for each in (by_parameters, planned)]
        weight, misfit = task.weight if is_weighted else None, departure_from_paper(task)
        misfit = misfit and misfit.replace("accuracy", curves.provenance.of_tasks([name]).score_name)
        rows.append((name, *parameters, weight, *optima, printed.get(name), misfit))
    notes = [] if is_fitted else [TWO_OPTIMA.format(other=_other_curves(planned))]
    notes += [MISFIT] if any(row[-1] for row in rows) else []
    is_flat = not curves.provenance.thinking_off and any(task.A == 0 for task in curves.tasks.values())
    notes += ["Where A is 0, b has no effect and is not identified."] if is_flat else []
    return Table("parameters", columns, rows, notes).without_empty_columns()


def _other_curves(tasks: Mapping[str, TaskPlan]) -> str:
    names = [name for name, task in tasks.items() if task.basis != "fitted"]
    kind = "the measured points" if tasks[names[0]].basis == "measured" else "smooth curves"
    return f"{kind} for {', '.join(names[:10])}{' and others' * (len(names) > 10)}"


def is_the_papers(plan: Plan) -> bool:
    asked, usual = (each.model_dump(exclude={"method", "basis"}) for each in (plan.options, Options()))
    return plan.provenance.kind == "paper" and asked == usual


def interval_table(curves: Curves) -> Table:
    rows = [(name, *map(task.intervals.get, PARAMETERS)) for name, task in curves.tasks.items() if task.intervals]
    columns = [TASK, *(Column(name, name, ".3g") for name in PARAMETERS)]
    return Table("parameter_intervals", columns, rows).without_empty_columns()


def point_table(curves: Curves) -> Table:
    columns = [TASK, BUDGET_COLUMN, score_column(curves.provenance), Column("95% interval", "accuracy", ".1%")]
    columns += [Column("Trials", "n", "d")]
    columns += [Column("Service (s)", "latency_s", ".3g"), Column("Thinking tokens", "thinking_tokens", ".1f")]
    columns += [Column("No answer", "no_answer", ".1%"), Column("Cut off", "cut_off", ".1%")]
    rows = [
        (
            name,
            p.budget,
            p.accuracy,
            intervals.get(p.budget),
            p.trials,
            p.latency_s,
            p.thinking_tokens,
            p.no_answer,
            p.cut_off,
        )
        for name, task in curves.tasks.items()
        for intervals in [task.accuracy_intervals()]
        for p in task.points
    ]
    notes = [ESTIMATED_LATENCY] if any(task.has_estimated_latency for task in curves.tasks.values()) else []
    return Table("measurements", columns, rows, notes).without_empty_columns()


def alternative_table(name: str, alternatives: Sequence[Alternative], plan: Plan) -> Table:
    columns = [BUDGET_COLUMN, OBJECTIVE, score_column(plan.provenance), SYSTEM_TIME, Column("J̄", "lower_bound", ".4f")]
    rows: list[tuple[object, ...]] = [
        (a.budget, a.objective, a.outcome.accuracy, a.outcome.mean_s, a.lower_bound) for a in alternatives
    ]
    if plan.options.limit_is_idle:
        rows = [(budget, None, accuracy, seconds, None) for budget, _, accuracy, seconds, _ in rows]
    return Table(name, columns, rows).without_empty_columns()


def _plans_table(name: str, first: Column, plans: Sequence[tuple[float, Plan | None]], tasks: Sequence[str]) -> Table:
    provenance = next((plan.provenance for _, plan in plans if plan), Provenance())
    columns = [first, *_budget_columns(tasks), score_column(provenance), SYSTEM_TIME, UTILISATION]
    rows = [
        (key, *plan.budgets.values(), plan.accuracy, plan.mean_system_time_s, plan.utilisation)
        if plan
        else (key, *[None] * (len(tasks) + 3))
        for key, plan in plans
    ]
    if not any(plan and plan.options.max_p95 for _, plan in plans):
        return Table(name, columns, rows)
    tails = [plan.simulated.p95_system_time_s if plan and plan.simulated else None for _, plan in plans]
    return Table(name, [*columns, P95], [(*row, tail) for row, tail in zip(rows, tails, strict=True)])


def frontier_table(plans: Sequence[Plan]) -> Table:
    by_alpha = [(plan.options.alpha, plan) for plan in plans]
    return _plans_table("frontier", Column("α", "alpha", ".4g"), by_alpha, list(plans[0].tasks))


def load_table(plans: Mapping[float, Plan | None], tasks: Sequence[str]) -> Table:
    return _plans_table("load", Column("Arrivals a second", "arrival_rate", "g"), list(plans.items()), tasks)


def percentile_table(simulation: Simulation) -> Table:
    columns = [TASK, Column("Queries", "queries", "d")]
    columns += [Column(f"{name} (s)", f"{name}_s", ".3g") for name in ("mean", "p50", "p95", "p99")]
    named = [*simulation.tasks.items(), (ALL_TASKS, simulation.overall)]
    return Table("percentiles", columns, [(name, *each.model_dump().values()) for name, each in named])


_MEASURES = {
    "mean_system_time_s": SYSTEM_TIME,
    "p95_system_time_s": Column("p95 system time (s)", "", ".4g"),
    "thinking_tokens": Column("Thinking tokens", "", ".1f"),
    "objective": OBJECTIVE,
}


def _meaningful(options: Options, with_j: bool) -> list[str]:
    return [key for key in ("accuracy", *_MEASURES) if key != "objective" or (with_j and not options.limit_is_idle)]


def _comparison_table(
    name: str, headings: tuple[str, str, str], values: Mapping[str, tuple[object, ...]], provenance: Provenance
) -> Table:
    columns = [
        Column("", "measure"),
        *(Column(heading, heading.lower(), "s") for heading in headings[:2]),
        Column(headings[2], "interval", "s"),
    ]
    if "accuracy" in values and isinstance(interval := values["accuracy"][-1], tuple):
        values = {**values, "accuracy": (*values["accuracy"][:-1], as_shares(interval))}
    rows = [
        (column.heading, *(show(value, column.style) for value in values[key]))
        for key, column in ({"accuracy": score_column(provenance)} | _MEASURES).items()
        if key in values
    ]
    return Table(name, columns, rows)


def simulation_table(simulation: Simulation, with_j: bool = True) -> Table:
    """The simulation takes the curves as true. Its noise in accuracy and J would pass for their uncertainty."""
    noise = {key: interval for key, interval in simulation.intervals.items() if key not in ("accuracy", "objective")}
    values = {
        key: (value, getattr(simulation, key), noise.get(key))
        for key, value in simulation.predicted.items()
        if key in _meaningful(simulation.options, with_j)
    }
    is_simulated = simulation.options.needs_simulation or simulation.options.server_model.counts_tokens
    headings = "Planned" if is_simulated else "Formula", "Simulated", "Simulation's noise (95%)"
    return _comparison_table("simulation", headings, values, simulation.provenance)


def replay_table(replay: Replay, name: str = "replay", with_j: bool = True) -> Table:
    values = {key: tuple(vars(getattr(replay, key)).values()) for key in _meaningful(replay.options, with_j)}
    return _comparison_table(name, ("Predicted", "Measured", "95% interval"), values, replay.provenance)


def diagnostic_table(plan: Plan) -> Table:
    solver = plan.solver
    reason = lemmas = "does not apply"
    if plan.options.server != "fifo":
        reason = lemmas = "for the fifo server only"
    elif solver.kkt_residual is None:
        reason = lemmas = "for optimised, fitted curves only"
    elif (solver.worst_case_utilisation or 0) >= 1:
        lemmas = "does not apply: ρmax is not below 1"
    entries = [
        ("Method", f"{plan.options.method}: {solver.how}", "", ""),
        ("Iterations", solver.iterations, "d", "–"),
        ("KKT residual", solver.kkt_residual, ".1e", "–"),
        ("J at the continuous optimum", plan.continuous_objective, ".6f", ""),
        ("J of the plan", plan.objective, ".6f", ""),
        ("J with plain rounding", solver.rounded_objective, ".6f", "–" if solver.kkt_residual is None else "unstable"),
        ("Lower bound J̄", solver.lower_bound, ".6f", reason),
        ("ρmax, with every budget at its largest", solver.worst_case_utilisation, ".3g", "–"),
        ("Lemma 2's constant", solver.contraction_constant, ".3g", lemmas),
        ("Lemma 3's step bound", solver.step_bound, ".3g", lemmas),
        ("Spectral radius of the fixed point", solver.spectral_radius, ".3g", reason),
    ]
    if plan.options.limit_is_idle:  # α is then as large as we let it be, and J means nothing
        entries = [entry for entry in entries if "J" not in entry[0]]
    rows = [(label, otherwise if value is None else show(value, style)) for label, value, style, otherwise in entries]
    return Table("diagnostics", [Column("Quantity", "quantity"), Column("Value", "value")], rows)
