"""Each function draws one panel on the plot that it is given."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, NullFormatter, PercentFormatter

from tokenbudget.curves.accuracy import predict
from tokenbudget.curves.responses import Response
from tokenbudget.curves.task_curve import column
from tokenbudget.planning import Options, Plan
from tokenbudget.report.analysis import Analysis
from tokenbudget.report.plot import Plot
from tokenbudget.report.rendering import printable
from tokenbudget.report.tables import likely_levels
from tokenbudget.report.timeline import CACHE_AXIS, LATENCY_AXIS, P95_AXIS, SYSTEM_TIME_AXIS, Timeline

BLUE, ORANGE, GREY, INK = "#1f5fa8", "#c8551b", "#9aa3ad", "#1c2430"
MOST_CURVES = 10
UNMEASURED, OVER_THE_LIMIT = "Beyond the measured budgets", "Over the latency limit"
DOTS = {"fmt": "o", "color": INK, "markersize": 3.5, "linewidth": 0.8}
_DASHED = {"color": GREY, "linestyle": "--", "linewidth": 1}
PLAIN_TICKS = FuncFormatter(lambda value, position: f"{value:g}")


def label(name: str, width: int = 28) -> str:
    return printable(name if len(name) <= width else name[: width - 1] + "…")


def _reach(analysis: Analysis, name: str) -> float:
    task = analysis.curves.tasks[name]
    natural = task.points[-1].budget if task.points else min(5 / task.b, analysis.plan.options.max_budget)
    return max(natural, 1.2 * analysis.plan.budgets[name], 1)


def mark_limits(draw_line: Callable[..., None], mean_s: float | None = None, p95_s: float | None = None) -> None:
    """`draw_line` is the plot's `horizontal` or `vertical`."""
    for what, limit_s, style in (("mean", mean_s, ":"), ("p95", p95_s, "-.")):
        if limit_s:
            name = f"Limit on the {what}"
            draw_line(name, limit_s, color=INK, linestyle=style, linewidth=1, label=f"{name}: {limit_s:g} s")


def _mark_unmeasured(plot: Plot, analysis: Analysis, name: str, measure: str, reach: float) -> None:
    measured = column(analysis.curves.tasks[name].points, measure)[0]
    if len(measured) and reach > measured[-1]:
        style = {"facecolor": "none", "edgecolor": "#c9ced4", "hatch": "///", "zorder": 0}
        plot.stretch(UNMEASURED, measured[-1], reach, label=UNMEASURED, **style)


def _mark_budget(plot: Plot, analysis: Analysis, name: str) -> None:
    planned = analysis.plan.tasks[name]
    plot.vertical("Planned budget", planned.budget, color=ORANGE, linestyle="--", linewidth=1.2, clip_on=False)
    if planned.interval:
        plot.stretch("95% interval of the budget", *planned.interval, color=ORANGE, alpha=0.12)
    called = "fixed budget" if analysis.plan.following else "budget"
    plot.axes.set_title(f"{label(name)}: {called if analysis.by_limit else 'ℓ* ='} {planned.budget}")
    plot.axes.set_xlabel("Thinking budget (tokens)")


def _legend(plot: Plot) -> None:
    if plot.axes.get_legend_handles_labels()[0]:
        plot.axes.legend(fontsize=7.5, loc="best", handlelength=1.5)


def _response(analysis: Analysis, name: str) -> tuple[int, Response]:
    index = list(analysis.plan.tasks).index(name)
    return index, analysis.scenario.responses[index]


def accuracy(plot: Plot, analysis: Analysis, name: str) -> None:
    """The curve that the plan rests on is solid, and has the band."""
    task, reach, axes = analysis.curves.tasks[name], _reach(analysis, name), plot.axes
    budgets, response = reach * np.linspace(0, 1, 120) ** 3, _response(analysis, name)[1]
    lines = {} if task.is_one_point else {"Paper's shape": (budgets, predict(task.shape, budgets))}
    if task.smooth:
        within = budgets[(budgets >= task.smooth.budgets[0]) & (budgets <= task.smooth.budgets[-1])]
        lines["Smooth"] = within, task.smooth.accuracy(within)
    used = "Paper's shape" if response.basis == "fitted" else "Smooth"
    for kind, line in lines.items():
        form, color = ("-", BLUE) if kind == used else (":", GREY)
        plot.line(kind, *line, form, color=color, label=kind if task.smooth else None)
    if task.draws is not None and response.is_continuous:
        band = np.percentile(response.accuracy_draws(lines[used][0], task.draws[:1000]), [2.5, 97.5], axis=0)
        plot.band("95% interval of the curve", lines[used][0], *band, color=BLUE, alpha=0.15)
    measured, accuracies = column(task.points, "accuracy")
    if len(measured):
        low, high = np.transpose(list(task.accuracy_intervals().values()))
        plot.error_bars("Measured, with its 95% interval", measured, accuracies, low, high, clip_on=False, **DOTS)
        smallest = measured[measured > 0].min(initial=np.inf)
        if reach > 50 * smallest:  # a doubling grid would crowd at the left edge
            first = math.ceil(math.log10(smallest))
            axes.set_xscale("symlog", linthresh=10**first)
            axes.set_xticks([0, *(10**power for power in range(first, int(math.log10(reach)) + 1))])
            axes.xaxis.set_major_formatter(PLAIN_TICKS)
    _mark_unmeasured(plot, analysis, name, "accuracy", reach)
    _mark_budget(plot, analysis, name)
    _legend(plot)
    axes.set(xlim=(0, reach), ylim=(0, 1.02), ylabel=analysis.plan.provenance.of_tasks([name]).score_name.capitalize())
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def latency(plot: Plot, analysis: Analysis, name: str) -> None:
    task, reach, options = analysis.curves.tasks[name], _reach(analysis, name), analysis.plan.options
    index, response = _response(analysis, name)
    budgets = np.linspace(response.smallest, reach, 120) if response.is_continuous else response.candidates()
    plot.line("Service time", budgets, analysis.scenario.demand(index, budgets).service_s, color=BLUE)
    timed, seconds = column(task.points, "latency_s")
    if not options.server_model.counts_tokens and len(timed):
        spread = np.sqrt([each.latency_variance_s2 or math.nan for each in task.points if each.latency_s is not None])
        origin = "From the timings and the thoughts' lengths" if task.has_estimated_latency else "Measured"
        plot.error_bars(
            f"{origin}, with one standard deviation", timed, seconds, seconds - spread, seconds + spread, **DOTS
        )
        _mark_unmeasured(plot, analysis, name, "latency_s", reach)
    _mark_budget(plot, analysis, name)
    mark_limits(plot.horizontal, options.max_latency, options.max_p95)
    _legend(plot)
    plot.axes.set(xlim=(0, 1.03 * reach), ylim=(0, None), ylabel="Service time (s)")


def uniform(plot: Plot, analysis: Analysis) -> None:
    plan, axes = analysis.plan, plot.axes
    values = [each.objective for each in analysis.uniform] + [plan.objective]
    names = [str(each.budget) for each in analysis.uniform] + ["ℓ*"]
    # One dreadful budget must not flatten the rest.
    floor = min(0.0, values[0], plan.objective) - abs(plan.objective) / 2
    heights = [max(value, floor) if math.isfinite(value) else 0 for value in values]
    bars = axes.bar(names, heights, color=[GREY] * (len(values) - 1) + [BLUE])
    late = [index for index, each in enumerate(analysis.uniform) if analysis.is_over_the_limit(each)]
    for index, name in enumerate(names[:-1]):
        plot.keep(OVER_THE_LIMIT if index in late else "One budget", x=name, y=values[index])
    plot.keep("This plan", x=names[-1], y=values[-1])
    for index in late:
        bars[index].set(hatch="xx", facecolor="white", edgecolor=GREY)
    if late:
        axes.legend([bars[late[0]]], [OVER_THE_LIMIT], fontsize=7.5)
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


def varied(plot: Plot, analysis: Analysis) -> None:
    budgets, task = [each.budget for each in analysis.varied], analysis.varied_task
    plot.line("J", budgets, [each.objective for each in analysis.varied], color=BLUE, label="J")
    bounds = [math.nan if each.lower_bound is None else each.lower_bound for each in analysis.varied]
    if not all(map(math.isnan, bounds)):
        plot.line("Lower bound", budgets, bounds, ":", color=ORANGE, label="Lower bound")
    if analysis.simulated:
        low, high = np.transpose(list(analysis.simulated.values()))
        plot.error_bars("Simulated", list(analysis.simulated), (low + high) / 2, low, high, label="Simulated", **DOTS)
    if late := [each.budget for each in analysis.varied if analysis.is_over_the_limit(each)]:
        plot.stretch(OVER_THE_LIMIT, late[0], late[-1], color=ORANGE, alpha=0.1, label=OVER_THE_LIMIT)
    _mark_unmeasured(plot, analysis, task, "accuracy", max(budgets, default=0))
    plot.vertical("Planned budget", analysis.plan.budgets[task], **_DASHED)
    plot.axes.set(xlabel=f"Budget of {label(task)} (tokens)", ylabel="J")
    _legend(plot)


def best_possible(plot: Plot, analysis: Analysis) -> None:
    plan, p95_s, axes = analysis.plan, analysis.plan.options.max_p95, plot.axes

    def seconds(each: Plan) -> float:
        tail = each.following or each.simulated
        return tail.p95_system_time_s if p95_s and tail else each.deployed.mean_system_time_s

    # The plan's own search is longer than the frontier's, and budgets that follow the load can beat any fixed ones.
    name = "Fixed budgets" if plan.following else "Plans for other limits" if p95_s else "Best possible"
    times, scores = np.array([(seconds(each), each.deployed.accuracy) for each in analysis.frontier]).T
    plot.line(name, times, scores, ".-", color=BLUE, label=name)
    _ring(plot, times, scores, [any(map(analysis.is_unmeasured, each.budgets.items())) for each in analysis.frontier])
    plot.line("This plan", seconds(plan), plan.deployed.accuracy, "o", color=ORANGE, markersize=7, label="This plan")
    if best := plan.best_uniform:
        best_s = analysis.equal_latency.outcome.p95_s if p95_s and analysis.equal_latency else best.mean_system_time_s
        plot.line(
            "Best uniform budget", best_s or math.nan, best.accuracy, "s", color=GREY, label="Best uniform budget"
        )
    mark_limits(plot.vertical, None if p95_s else plan.options.max_latency, p95_s)
    if min(times) > 0 and max(times) > 30 * min(times):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(PLAIN_TICKS)
    axes.set(xlabel=P95_AXIS if p95_s else SYSTEM_TIME_AXIS, ylabel=analysis.plan.provenance.score_name.capitalize())
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend()


def _ring(plot: Plot, x: Any, y: Any, is_unmeasured: list[bool]) -> list[Any]:
    """Rings the points that rest on a budget beyond the measured ones."""
    if not any(is_unmeasured):
        return []
    style = {"markerfacecolor": "none", "color": INK, "markersize": 7, "markeredgewidth": 0.6, "label": UNMEASURED}
    return [plot.line(UNMEASURED, np.compress(is_unmeasured, x), np.compress(is_unmeasured, y), "o", **style)]


def by_rate(plot: Plot, analysis: Analysis) -> None:
    plans, axes = {rate: plan for rate, plan in analysis.by_rate.items() if plan}, plot.axes
    largest = {name: max(plan.budgets[name] for plan in plans.values()) for name in analysis.plan.tasks}
    names = sorted(largest, key=lambda name: -largest[name])[:MOST_CURVES]
    budgets = {name: [plan.budgets[name] for plan in plans.values()] for name in names}
    lines = [
        plot.line(name, list(plans), budgets[name], marker=marker, markersize=3.5)
        for name, marker in zip(names, "osD^v<>PX*", strict=False)
    ]
    beyond = [analysis.is_unmeasured((name, budget)) for name in names for budget in budgets[name]]
    lines += _ring(plot, list(plans) * len(names), np.ravel(list(budgets.values())), beyond)
    plot.vertical("Planned arrival rate", analysis.plan.options.arrival_rate, **_DASHED)
    axes.set(xscale="log", xlabel="Arrivals a second", ylabel="Budget (tokens)" if analysis.by_limit else "ℓ* (tokens)")
    axes.xaxis.set_major_formatter(PLAIN_TICKS)
    axes.xaxis.set_minor_formatter(NullFormatter())
    name_lines(plot, lines, [label(name, 18) for name in names] + [UNMEASURED] * any(beyond))


def name_lines(plot: Plot, lines: list[Any], names: list[str]) -> None:
    # Matplotlib would drop a label that starts with an underscore.
    plot.axes.legend(lines, [f" {name}" for name in names], fontsize=8)


def following(plot: Plot, analysis: Analysis) -> None:
    plan, axes = analysis.plan, plot.axes
    count = len(likely_levels(plan))
    tables = {name: task.by_load.budgets[:count] for name, task in plan.tasks.items() if task.by_load}
    names = sorted(tables, key=lambda name: -tables[name][0])[:MOST_CURVES]
    levels = [*plan.in_flight[:count], 1.3 * plan.in_flight[count - 1] + 1]
    lines = [plot.line(name, levels, [*tables[name], tables[name][-1]], drawstyle="steps-post") for name in names]
    beyond = [analysis.is_unmeasured((name, budget)) for name in names for budget in tables[name]]
    lines += _ring(plot, levels[:-1] * len(names), np.ravel([tables[name] for name in names]), beyond)
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    axes.set(xlim=(0, levels[-1]), xlabel="Other requests in flight", ylabel="Budget (tokens)")
    axes.xaxis.set_major_formatter(PLAIN_TICKS)
    name_lines(plot, lines, [label(name, 18) for name in names] + [UNMEASURED] * any(beyond))


def over_time(plot: Plot, timeline: Timeline, measure: str, options: Options) -> None:
    series = timeline.series[measure]
    for (name, values), color in zip(series.items(), (BLUE, ORANGE), strict=False):
        style = {"color": color, "linewidth": 1.1, "markersize": 2, "label": name if len(series) > 1 else None}
        plot.line(name or measure, timeline.times_s / 60, values, ".-", **style)
    if measure == CACHE_AXIS and (profile := options.server_model.profile) and profile.cache_tokens:
        plot.horizontal("Size of the cache", profile.cache_tokens / 1000, **_DASHED)
    mean_s = options.max_latency if measure in (SYSTEM_TIME_AXIS, LATENCY_AXIS) else None
    p95_s = options.max_p95 if measure in (P95_AXIS, LATENCY_AXIS) else None
    mark_limits(plot.horizontal, mean_s, p95_s)
    _legend(plot)
    plot.axes.set(xlabel="Minutes", ylabel=measure, ylim=(0, None))
