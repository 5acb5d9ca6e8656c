"""The sentences that the commands and the report share."""

from collections.abc import Iterable
from pathlib import Path

from tokenbudget.basics.provenance import Provenance
from tokenbudget.logs.log import file_names
from tokenbudget.planning import Options, Plan
from tokenbudget.planning.plan import Interval
from tokenbudget.planning.tradeoffs import Alternative
from tokenbudget.queueing.profile import Profile
from tokenbudget.queueing.replicas import Profiled
from tokenbudget.replay.result import Replay
from tokenbudget.report.rendering import show
from tokenbudget.report.tables import as_shares

NO_GAIN = 0.0005  # of accuracy: it would be shown as 0.0 points
_BASES = {"measured": "measured points", "fitted": "fitted curves", "smooth": "smooth curves"}


def settings(options: Options, with_alpha: bool = True) -> str:
    """What a plan is for, in a few short lines."""
    goal = [f"α = {options.alpha:g}"]
    if options.goal.has_limit:
        implied = "does not bind" if options.limit_is_idle else f"implies α = {options.alpha:.4g}"
        goal = [f"{limits(options)}, which {implied}" if with_alpha or options.limit_is_idle else limits(options)]
    goal += [f"budgets up to {options.max_budget}"] * (options.max_budget != Options().max_budget)
    goal += ["one budget for all"] * options.uniform
    traffic = [f"arrival rate {options.arrival_rate:g}/s"]
    if options.arrivals:
        traffic = [f"the arrivals in {file_names(options.arrivals)}, at {options.arrival_rate:.4g}/s on average"]
    if options.mix:
        traffic.append("mix " + ",".join(f"{name}={weight:g}" for name, weight in options.mix.items()))
    curves = [_BASES.get(options.basis, "fitted or smooth curves, task by task")]
    curves += [f"method {options.method}"] * (options.method != "auto")
    lines = {"Planned for": goal, "Traffic": traffic, "Server": _server(options), "Basis": curves}
    if (profile := options.server_model.profile) and profile.source:
        lines["Profile"] = [_origin(profile)]
    return "\n".join(f"{label}: {'; '.join(parts)}." for label, parts in lines.items())


def scores(source: Provenance, tasks: Iterable[str]) -> str | None:
    """Which of lm-eval's metrics and filters the curves were fitted to."""
    by_metric: dict[str, list[str]] = {}
    for task in tasks:
        by_metric.setdefault(source.metric_of(task) or "", []).append(task)
    if len(by_metric) > 1:
        parts = [
            f"{metric} for {', '.join(own[:10])}{' and others' * (len(own) > 10)}"
            for metric, own in by_metric.items()
            if metric
        ]
    else:
        parts = list(filter(None, by_metric))
    return f"Metric and filter: {'; '.join(parts)}." if parts else None


def latency_source(plan: Plan) -> str:
    server = plan.server
    if server.profile:
        return f"Latencies come from a server's profile: {_origin(server.profile) or 'its source is not stated'}."
    batching = f", with a batch slowdown of {server.batch_slowdown:.3g}" if server.batch_slowdown is not None else ""
    return f"Latencies {timed_by(plan.provenance)}{batching}."


def timed_by(source: Provenance) -> str:
    if source.device:
        return f"were timed on {source.device}"
    names = ["the paper's Table I" if each == "paper" else Path(each).name or each for each in source.sources[:3]]
    return f"come from {' or '.join(names) or 'the given curves'}"


def _origin(profile: Profile) -> str:
    return (profile.source or "").partition(": ")[0].rstrip(".")


def _server(options: Options) -> list[str]:
    parts = [f"{options.server} server"]
    if isinstance(host := options.server_model.replica(options.arrival_rate), Profiled):
        parts.append(profile_summary(host.profile))
    elif options.server == "batching":
        parts.append(f"κ = {options.batch_slowdown:.3g}")
        parts += [f"batches up to {options.max_batch}"] if options.max_batch else []
    parts += [f"{options.replicas} replicas"] * (options.replicas > 1)
    return parts + [f"{options.overhead:g} s of overhead a request"] * bool(options.overhead)


def limits(options: Options) -> str:
    by_kind = {"mean": options.max_latency, "p95": options.max_p95}
    return " and ".join(f"{what} system time at most {limit:g} s" for what, limit in by_kind.items() if limit)


def profile_summary(server: Profile) -> str:
    parts = [f"a step takes {1000 * (server.step_s + server.request_s):.3g} ms or more"]
    parts += [f"batches up to {server.max_batch}"] if server.max_batch else []
    parts += [f"a cache of {server.cache_tokens:,} tokens"] if server.cache_tokens else []
    return ", ".join(parts)


def server_state(plan: Plan) -> str | None:
    """Where the figures come from, how full the cache is, and what binds."""
    if (state := plan.simulated) is None:
        return None
    sentences = ["The figures come from a simulation."] * (plan.figures_from == "simulation")
    if (server := plan.server.profile) is None:
        return " ".join(sentences)
    mean, most = state.mean_cached_tokens or 0, state.most_cached_tokens or 0
    if size := server.cache_tokens:
        sentences.append(f"The cache is {mean / size:.0%} full on average, and {most / size:.0%} at most.")
    else:
        sentences.append(f"The cache holds {mean:,.0f} tokens on average and {most:,.0f} at most, with no known limit.")
    binds = {
        "cache": "The cache binds: requests wait for room, or give way and are read again.",
        "batch": "The batch limit binds: requests wait for a place.",
        None: "Neither the batch limit nor the cache binds; the time of a step does.",
    }
    return " ".join([*sentences, binds[state.binds], *_if_slower(plan)])


def _if_slower(plan: Plan) -> list[str]:
    if (slower := plan.on_a_slower_server) is None:
        return []
    mean_s, p95_s = slower.mean_system_time_s, slower.p95_system_time_s
    effect = f"the mean would be {mean_s:.4g} s and the p95 {p95_s:.4g} s" if mean_s else "the queue would never end"
    return [
        "Latency has no interval, since the profile's own error is unknown.",
        f"On a server {slower.factor - 1:.0%} slower, {effect}.",
    ]


def _has_a_use_for_j(options: Options) -> bool:
    """J counts the mean latency, so a plan for a tail limit is not the one with the best J."""
    return not options.limit_is_idle and options.max_p95 is None


def _deployed_interval(plan: Plan, key: str) -> Interval | None:
    """The intervals are drawn for the fixed budgets, and budgets that follow the load rest on the same curves."""
    if (interval := plan.intervals.get(key)) is None:
        return None
    shift = getattr(plan.deployed, key) - getattr(plan, key)
    low, high = interval[0] + shift, interval[1] + shift
    return as_shares((low, high)) if key == "accuracy" else (low if key == "objective" else max(0.0, low), high)


def outcome(plan: Plan, with_j: bool = True) -> list[tuple[str, str, str | None]]:
    """The name, value and interval of each headline figure of what a policy would deploy."""
    figures = [
        (plan.provenance.score_name.capitalize(), "accuracy", ".1%", ""),
        ("Mean system time", "mean_system_time_s", ".4g", " s"),
    ]
    figures += [] if plan.following else [("Utilisation", "utilisation", ".1%", "")]
    figures += [("Objective J", "objective", ".5g", "")] if with_j and _has_a_use_for_j(plan.options) else []
    shown = []
    for label, key, style, unit in figures:
        value, interval = getattr(plan.deployed, key), _deployed_interval(plan, key)
        shown.append((label, show(value, style) + unit, show(interval, style) + unit if interval else None))
    if tail := plan.following or plan.simulated:
        shown.insert(2, ("p95 system time", f"{tail.p95_system_time_s:.4g} s", None))
    return shown


def unplanned(plan: Plan) -> str | None:
    if not plan.unplanned:
        return None
    at_most = "at most " if plan.following else ""
    return (
        f"The policy also serves the tasks outside this mix, which no figure here counts, with {at_most}these budgets: "
        f"{budgets(plan.unplanned)}."
    )


def beside_fixed(plan: Plan) -> str | None:
    if plan.following is None:
        return None
    tail = f" and a p95 of {plan.simulated.p95_system_time_s:.4g} s" if plan.simulated else ""
    governed = " If the real server is slower or faster, the middleware moves the budgets to hold the limit."
    if plan.deadline_s:
        governed = (
            " The policy also turns on the deadline, which closes thoughts by the clock to hold the limit. All figures "
            "here leave the deadline out: with it, expect longer thoughts and a higher mean latency."
        )
    return (
        "The policy deploys these budgets, which follow the load: half of a task's requests get its usual budget or "
        "more, and one in twenty gets that of a burst or less. Fixed budgets "
        f"would give {plan.accuracy:.1%}, with a mean system time of {plan.mean_system_time_s:.4g} s{tail}."
    ) + (governed if plan.ladder else "")


def verdict(plan: Plan, equal: Alternative | None, unlimited: Alternative | None) -> str:
    """What the plan gains over one budget for all tasks, and over no limit on thinking."""
    sentence, score = "No single budget for all tasks is as fast as this plan", plan.provenance.score_name
    if plan.options.uniform:
        sentence = f"This plan gives every task {max(plan.budgets.values())} tokens"
    elif equal is not None:
        points = 100 * (plan.deployed.accuracy - equal.outcome.accuracy)
        gains = f"{abs(points):.1f} points {'more' if points > 0 else 'less'} {score} than"
        gains = gains if abs(points) >= 0.05 else f"as much {score} as"
        condition = "Within the same limit" if plan.options.goal.has_limit else "At the same mean latency"
        sentence = f"{condition} this plan has {gains} giving every task {equal.budget} tokens"
        sentence += _said_in_points(_gain_interval(plan)) if plan.options.goal.has_limit else ""
    if unlimited is None:
        return f"{sentence}."
    free = unlimited.outcome
    cost = f"for {100 * (free.accuracy - plan.deployed.accuracy):+.1f} points of {score}"
    if free.utilisation >= 1:
        return f"{sentence}; with no limit on thinking the queue would grow without end, {cost}."
    return (
        f"{sentence}; with no limit on thinking the mean latency would be {free.mean_s:.3g} s in place of "
        f"{plan.deployed.mean_system_time_s:.3g} s, {cost}."
    )


def _gain_interval(plan: Plan) -> Interval | None:
    """Of the deployed budgets' accuracy, less the best uniform budget's."""
    if plan.gain_interval is None:
        return None
    shift = plan.deployed.accuracy - plan.accuracy
    return plan.gain_interval[0] + shift, plan.gain_interval[1] + shift


def _said_in_points(interval: Interval | None) -> str:
    return f" (95%: {100 * interval[0]:+z.1f} to {100 * interval[1]:+z.1f})" if interval else ""


def gain(plan: Plan) -> str:
    if plan.options.uniform:
        return "All tasks were held to one budget. Plan without --uniform to see what budgets by task would gain."
    if (uniform := plan.best_uniform) is None:
        return (
            "No single budget was measured for every task and serves this load, so there is no uniform one to compare."
        )
    changes = [f"J {plan.deployed.objective - uniform.objective:+.4g}"] if _has_a_use_for_j(plan.options) else []
    points = f"{100 * (plan.deployed.accuracy - uniform.accuracy):+z.1f} points"
    changes.append(f"{plan.provenance.score_name} {points}{_said_in_points(_gain_interval(plan))}")
    changes.append(f"mean system time {plan.deployed.mean_system_time_s - uniform.mean_system_time_s:+.3g} s")
    baseline = "the best uniform budget" if plan.options.goal.has_limit else "the uniform budget with the best J"
    return f"Against {baseline}, {uniform.budget} tokens for every task: {', '.join(changes)}."


def no_clear_gain(plan: Plan) -> str | None:
    """Says so if the best single budget does as well, as far as the data can tell."""
    if (uniform := plan.best_uniform) is None or (options := plan.options).uniform:
        return None
    key, nothing = ("accuracy", NO_GAIN) if options.goal.has_limit else ("objective", NO_GAIN * options.alpha)
    gained, interval = getattr(plan.deployed, key) - getattr(uniform, key), _gain_interval(plan)
    doubt = (plan.deployed.accuracy - uniform.accuracy - interval[0]) * nothing / NO_GAIN if interval else 0
    if gained < nothing:
        reason = "It gains next to nothing over one budget"
    elif gained <= doubt:
        reason = f"The 95% interval of its gain{' in J' * (key == 'objective')} over one budget includes 0"
    else:
        return None
    deadline = f", or to set TOKENBUDGET_MAX_P95={options.max_p95:g} with no plan" if options.max_p95 else ""
    flag = "--uniform in place of --follow-load" if options.follow_load else "--uniform"
    return (
        f"On these data the plan is not worth more than one budget or the deadline. {reason}. "
        f"It is simpler to give all tasks {uniform.budget} tokens ({flag}){deadline}."
    )


def replicas(plan: Plan) -> str | None:
    options = plan.options
    if options.min_accuracy is None:
        return None
    goal = f"{options.min_accuracy:.1%} {plan.provenance.score_name} with {limits(options)}"
    return (
        f"The fewest replicas that give {goal}: {plan.fewest_replicas}."
        if plan.fewest_replicas
        else f"No number of replicas gives {goal}."
    )


def replay_counts(replay: Replay) -> str:
    sentences = [
        f"{replay.sent} requests to {replay.model} with seed {replay.seed}: {replay.answered} answered "
        f"({replay.over_budget} over budget), {replay.errors} errors, {replay.timeouts} time-outs."
    ]
    if replay.same_arrivals_mean_s is not None:
        sentences.append(f"For these very arrivals the model predicts a mean of {replay.same_arrivals_mean_s:.4g} s.")
    if replay.overhead_s is not None:
        sentences.append(
            f"Requests that found the server idle took {replay.overhead_s:+.3g} s against the measured service times."
        )
        sentences += ["Give that as --overhead to plan with it."] * (replay.overhead_s > 0)
    return " ".join(sentences)


def budgets(by_task: dict[str, int]) -> str:
    return ", ".join(f"{name} {budget}" for name, budget in by_task.items())
