"""Each function draws one panel on the axes that it is given."""

import math
from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, NullFormatter, PercentFormatter

from tokenbudget.curves.accuracy import predict
from tokenbudget.curves.responses import Response
from tokenbudget.planning import Options, Plan
from tokenbudget.report.analysis import Analysis
from tokenbudget.report.rendering import printable
from tokenbudget.report.tables import likely_levels
from tokenbudget.report.timeline import CACHE_AXIS, LATENCY_AXIS, P95_AXIS, SYSTEM_TIME_AXIS, Timeline

BLUE, ORANGE, GREY, INK = "#1f5fa8", "#c8551b", "#9aa3ad", "#1c2430"
MOST_CURVES = 10
_DOTS = {"fmt": "o", "color": INK, "markersize": 3.5, "linewidth": 0.8}
_PLAIN = FuncFormatter(lambda value, position: f"{value:g}")


def label(name: str, width: int = 28) -> str:
    return printable(name if len(name) <= width else name[: width - 1] + "…")


def _reach(analysis: Analysis, name: str) -> float:
    task = analysis.curves.tasks[name]
    natural = task.points[-1].budget if task.points else min(5 / task.b, analysis.plan.options.max_budget)
    return max(natural, 1.2 * analysis.plan.budgets[name], 1)


def _mark_limits(draw_line: Any, mean_s: float | None = None, p95_s: float | None = None) -> bool:
    """`draw_line` is the axes' axhline or axvline. Returns whether there was a limit to draw."""
    for what, limit_s, style in (("mean", mean_s, ":"), ("p95", p95_s, "-.")):
        if limit_s:
            draw_line(limit_s, color=INK, linestyle=style, linewidth=1, label=f"Limit on the {what}: {limit_s:g} s")
    return bool(mean_s or p95_s)


def _mark_budget(axes: Any, analysis: Analysis, name: str) -> None:
    planned = analysis.plan.tasks[name]
    axes.axvline(planned.budget, color=ORANGE, linestyle="--", linewidth=1.2, clip_on=False)
    if planned.interval:
        axes.axvspan(*planned.interval, color=ORANGE, alpha=0.12, linewidth=0)
    called = "fixed budget" if analysis.plan.following else "budget"
    axes.set_title(f"{label(name)}: {called if analysis.by_limit else 'ℓ* ='} {planned.budget}")
    axes.set_xlabel("Thinking budget (tokens)")


def _response(analysis: Analysis, name: str) -> tuple[int, Response]:
    index = list(analysis.plan.tasks).index(name)
    return index, analysis.scenario.responses[index]


def accuracy(axes: Any, analysis: Analysis, name: str) -> None:
    """The curve that the plan rests on is solid, and has the band."""
    task, reach = analysis.curves.tasks[name], _reach(analysis, name)
    budgets, response = reach * np.linspace(0, 1, 120) ** 3, _response(analysis, name)[1]
    lines = {"Paper's shape": (budgets, predict(task.shape, budgets))}
    if task.smooth:
        within = budgets[(budgets >= task.smooth.budgets[0]) & (budgets <= task.smooth.budgets[-1])]
        lines["Smooth"] = within, task.smooth.accuracy(within)
    used = "Paper's shape" if response.basis == "fitted" else "Smooth"
    for kind, line in lines.items():
        axes.plot(*line, label=kind, **({"color": BLUE} if kind == used else {"color": GREY, "linestyle": ":"}))
    if task.smooth:
        axes.legend(fontsize=7.5, loc="best", handlelength=1.5)
    if task.draws is not None and response.is_continuous:
        band = np.percentile(response.accuracy_draws(lines[used][0], task.draws[:1000]), [2.5, 97.5], axis=0)
        axes.fill_between(lines[used][0], *band, color=BLUE, alpha=0.15, linewidth=0)
    points = [(point.budget, point.accuracy) for point in task.points if point.accuracy is not None]
    if points:
        axes.plot(*zip(*points, strict=True), "o", color=INK, markersize=3.5, clip_on=False)
        smallest = min(budget for budget, _ in points if budget)
        if reach > 50 * smallest:  # a doubling grid would crowd at the left edge
            first = math.ceil(math.log10(smallest))
            axes.set_xscale("symlog", linthresh=10**first)
            axes.set_xticks([0, *(10**power for power in range(first, int(math.log10(reach)) + 1))])
            axes.xaxis.set_major_formatter(_PLAIN)
    _mark_budget(axes, analysis, name)
    axes.set(xlim=(0, reach), ylim=(0, 1.02), ylabel=analysis.plan.provenance.of_tasks([name]).score_name.capitalize())
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def latency(axes: Any, analysis: Analysis, name: str) -> None:
    task, reach = analysis.curves.tasks[name], _reach(analysis, name)
    index, response = _response(analysis, name)
    budgets = np.linspace(response.smallest, reach, 120) if response.is_continuous else response.candidates()
    axes.plot(budgets, analysis.scenario.demand(index, budgets).service_s, color=BLUE)
    if not analysis.plan.options.profile and (timed := [each for each in task.points if each.latency_s is not None]):
        spread = [math.sqrt(point.latency_variance_s2 or 0) for point in timed]
        axes.errorbar([point.budget for point in timed], [point.latency_s for point in timed], spread, **_DOTS)
    _mark_budget(axes, analysis, name)
    if _mark_limits(axes.axhline, analysis.plan.options.max_latency, analysis.plan.options.max_p95):
        axes.legend(fontsize=7.5)
    axes.set(xlim=(0, 1.03 * reach), ylim=(0, None), ylabel="Service time (s)")


def uniform(axes: Any, analysis: Analysis) -> None:
    plan = analysis.plan
    values = [each.performance.objective for each in analysis.uniform] + [plan.objective]
    names = [str(each.budget) for each in analysis.uniform] + ["ℓ*"]
    # One dreadful budget must not flatten the rest.
    floor = min(0.0, values[0], plan.objective) - abs(plan.objective) / 2
    heights = [max(value, floor) if math.isfinite(value) else 0 for value in values]
    bars = axes.bar(names, heights, color=[GREY] * (len(values) - 1) + [BLUE])
    crowded = len(values) > 7
    axes.bar_label(
        bars,
        [f"{value:.3g}" if math.isfinite(value) else "unstable" for value in values],
        padding=2,
        fontsize=7 if crowded else 9,
        rotation=90 * crowded,
    )
    axes.tick_params(axis="x", labelrotation=60 * crowded)
    axes.set(xlabel="One budget for every task, and the plan", ylabel="J")
    axes.margins(y=0.2)
    axes.grid(axis="x", visible=False)


def varied(axes: Any, analysis: Analysis) -> None:
    budgets = [each.budget for each in analysis.varied]
    axes.plot(budgets, [each.performance.objective for each in analysis.varied], color=BLUE, label="J")
    bounds = [math.nan if each.lower_bound is None else each.lower_bound for each in analysis.varied]
    if not all(map(math.isnan, bounds)):
        axes.plot(budgets, bounds, color=ORANGE, linestyle=":", label="Lower bound")
    if analysis.simulated:
        low, high = np.transpose(list(analysis.simulated.values()))
        axes.errorbar(list(analysis.simulated), (low + high) / 2, (high - low) / 2, label="Simulated", **_DOTS)
    axes.axvline(analysis.plan.budgets[analysis.varied_task], color=GREY, linestyle="--", linewidth=1)
    axes.set(xlabel=f"Budget of {label(analysis.varied_task)} (tokens)", ylabel="J")
    axes.legend()


def best_possible(axes: Any, analysis: Analysis) -> None:
    plan, p95_s = analysis.plan, analysis.plan.options.max_p95

    def seconds(each: Plan) -> float:
        tail = each.following or each.simulated
        return tail.p95_system_time_s if p95_s and tail else each.deployed.mean_system_time_s

    # The plan's own search is longer than the frontier's, and budgets that follow the load can beat any fixed ones.
    name = "Fixed budgets" if plan.following else "Plans for other limits" if p95_s else "Best possible"
    times = [seconds(each) for each in analysis.frontier]
    axes.plot(times, [each.deployed.accuracy for each in analysis.frontier], ".-", color=BLUE, label=name)
    axes.plot(seconds(plan), plan.deployed.accuracy, "o", color=ORANGE, markersize=7, label="This plan")
    if best := plan.best_uniform:
        best_s = analysis.equal_latency.p95_s if p95_s and analysis.equal_latency else best.mean_system_time_s
        axes.plot(best_s, best.accuracy, "s", color=GREY, label="Best uniform budget")
    _mark_limits(axes.axvline, None if p95_s else plan.options.max_latency, p95_s)
    if min(times) > 0 and max(times) > 30 * min(times):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(_PLAIN)
    axes.set(xlabel=P95_AXIS if p95_s else SYSTEM_TIME_AXIS, ylabel=analysis.plan.provenance.score_name.capitalize())
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend()


def by_rate(axes: Any, analysis: Analysis) -> None:
    plans = {rate: plan for rate, plan in analysis.by_rate.items() if plan}
    largest = {name: max(plan.budgets[name] for plan in plans.values()) for name in analysis.plan.tasks}
    names = sorted(largest, key=lambda name: -largest[name])[:MOST_CURVES]
    lines = [
        axes.plot(list(plans), [plan.budgets[name] for plan in plans.values()], marker=marker, markersize=3.5)[0]
        for name, marker in zip(names, "osD^v<>PX*", strict=False)
    ]
    axes.axvline(analysis.plan.options.arrival_rate, color=GREY, linestyle="--", linewidth=1)
    axes.set(xscale="log", xlabel="Arrivals a second", ylabel="Budget (tokens)" if analysis.by_limit else "ℓ* (tokens)")
    axes.xaxis.set_major_formatter(_PLAIN)
    axes.xaxis.set_minor_formatter(NullFormatter())
    _name_lines(axes, lines, names)


def _name_lines(axes: Any, lines: list[Any], names: list[str]) -> None:
    # Matplotlib would drop a label that starts with an underscore.
    axes.legend(lines, [f" {label(name, 18)}" for name in names], fontsize=8)


def following(axes: Any, analysis: Analysis) -> None:
    plan = analysis.plan
    count = len(likely_levels(plan))
    tables = {name: task.by_load.budgets[:count] for name, task in plan.tasks.items() if task.by_load}
    names = sorted(tables, key=lambda name: -tables[name][0])[:MOST_CURVES]
    levels = [*plan.in_flight[:count], 1.3 * plan.in_flight[count - 1] + 1]
    lines = [axes.step(levels, [*tables[name], tables[name][-1]], where="post")[0] for name in names]
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    axes.set(xlim=(0, levels[-1]), xlabel="Other requests in flight", ylabel="Budget (tokens)")
    axes.xaxis.set_major_formatter(_PLAIN)
    _name_lines(axes, lines, names)


def over_time(axes: Any, timeline: Timeline, measure: str, options: Options) -> None:
    for (name, values), color in zip(timeline.series[measure].items(), (BLUE, ORANGE), strict=False):
        axes.plot(timeline.times_s / 60, values, color=color, linewidth=1.1, marker=".", markersize=2, label=name)
    if measure == CACHE_AXIS and options.profile and options.profile.cache_tokens:
        axes.axhline(options.profile.cache_tokens / 1000, color=GREY, linestyle="--", linewidth=1)
    mean_s = options.max_latency if measure in (SYSTEM_TIME_AXIS, LATENCY_AXIS) else None
    p95_s = options.max_p95 if measure in (P95_AXIS, LATENCY_AXIS) else None
    if _mark_limits(axes.axhline, mean_s, p95_s) or len(timeline.series[measure]) > 1:
        axes.legend(fontsize=8)
    axes.set(xlabel="Minutes", ylabel=measure, ylim=(0, None))
