"""The sentences that the commands and the report share."""

from tokenbudget.planning import Options, Plan
from tokenbudget.replay.result import Replay
from tokenbudget.report.rendering import show


def settings(options: Options) -> str:
    parts = [f"arrival rate {options.arrival_rate:g}/s"]
    if options.max_latency is None:
        parts.append(f"α = {options.alpha:g}")
    elif options.limit_is_idle:
        parts.append(f"mean system time at most {options.max_latency:g} s, which does not bind")
    else:
        parts.append(f"mean system time at most {options.max_latency:g} s, which implies α = {options.alpha:.4g}")
    parts.append(f"budgets up to {options.max_budget}")
    if options.mix:
        parts.append("mix " + ",".join(f"{name}={weight:g}" for name, weight in options.mix.items()))
    server = f"{options.server} server"
    if options.server == "batching":
        server += f" with κ = {options.batch_slowdown:.3g}" + (
            f" and batches up to {options.max_batch}" if options.max_batch else ""
        )
    parts += [server, f"{options.replicas} replica{'s' * (options.replicas > 1)}"]
    if options.overhead:
        parts.append(f"{options.overhead:g} s of overhead a request")
    parts += ["measured points" if options.basis == "measured" else "fitted curves", f"method {options.method}"]
    return "Planned for: " + "; ".join(parts + ["one budget for all"] * options.uniform) + "."


def outcome(plan: Plan) -> list[tuple[str, str, str | None]]:
    """Each headline figure's name, value and interval."""
    figures = [("Accuracy", "accuracy", ".1%", ""), ("Mean system time", "mean_system_time_s", ".4g", " s")]
    figures += [("Utilisation", "utilisation", ".1%", "")]
    figures += [] if plan.options.limit_is_idle else [("Objective J", "objective", ".4f", "")]
    return [
        (
            label,
            show(getattr(plan, key), style) + unit,
            show(plan.intervals[key], style) + unit if key in plan.intervals else None,
        )
        for label, key, style, unit in figures
    ]


def gain(plan: Plan) -> str:
    if (uniform := plan.best_uniform) is None:
        return (
            "No single budget was measured for every task and serves this load, so there is no uniform one to compare."
        )
    objective = "" if plan.options.limit_is_idle else f"J {plan.objective - uniform.objective:+.4g}, "
    return (
        f"Against the best uniform budget, {uniform.budget} tokens for every task: {objective}"
        f"accuracy {100 * (plan.accuracy - uniform.accuracy):+.1f} points, "
        f"mean system time {plan.mean_system_time_s - uniform.mean_system_time_s:+.3g} s."
    )


def replicas(plan: Plan) -> str | None:
    options = plan.options
    if options.min_accuracy is None:
        return None
    target = f"{options.min_accuracy:.1%} accuracy within {options.max_latency:g} s"
    return (
        f"The fewest replicas that give {target}: {plan.fewest_replicas}."
        if plan.fewest_replicas
        else f"No number of replicas gives {target}."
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
