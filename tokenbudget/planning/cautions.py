"""Where a plan should not be trusted, in plain words."""

from collections.abc import Iterator, Sequence

from tokenbudget.basics.validation import validate
from tokenbudget.curves import TaskCurve
from tokenbudget.curves.responses import Response
from tokenbudget.planning.bases import ANSWER_TOKENS, PROMPT_TOKENS, Basis
from tokenbudget.planning.choosing import Choice
from tokenbudget.planning.plan_options import Options
from tokenbudget.profiles.doubts import profile_doubts
from tokenbudget.queueing.demand import Demand
from tokenbudget.queueing.outcomes import Outcome, Target
from tokenbudget.queueing.servers import Batching, Formula
from tokenbudget.queueing.solvers import LARGEST_ALPHA

BATCH_FULL_SHARE = 0.01
LONG_THOUGHT = 512
NEARLY_ALL = 0.99


def source_warnings(basis: Basis) -> list[str]:
    """Those of reading and fitting, less what concerns a task outside the mix or a shape that is not used."""
    curves = basis.curves
    unused = {line for each in basis.responses if each.basis != "fitted" for line in each.curve.shape_warnings}
    outside = tuple(f"{name}: " for name in (*curves.tasks, *curves.unfitted) if name not in basis.tasks)
    return [line for line in (*curves.warnings, *basis.warnings) if line not in unused and not line.startswith(outside)]


def cautions_for(basis: Basis, choice: Choice, demands: Sequence[Demand], target: Target) -> Iterator[str]:
    options, outcome = basis.options, choice.outcome
    for response, demand in zip(basis.responses, demands, strict=True):
        yield from _extrapolations(response.name, response.curve, int(demand.budgets[0]), options.max_budget)
        yield from _at_the_edge(response, demand, options.max_budget)
    if options.basis == "measured":
        yield (
            "The budgets are chosen among the measured points. The best of several noisy points looks a little better "
            "than it is, which the intervals allow for."
        )
    if ignored := [each.name for each in basis.responses if not options.profile and each.ignores_early_ends]:
        yield (
            f"{', '.join(ignored[:10])}: thoughts end before their cap, which this basis does not allow for, so the "
            "latency may be well above the plan's. Prefer the default basis."
        )
    if basis.trace and (count := len(basis.trace.times_s)) < options.replicas * _settles_after(basis, outcome):
        yield (
            f"The trace has only {count:,} requests, too few for the queue to settle under these budgets. The figures "
            "hold for one pass of it on an empty server, and lasting traffic would be slower. Use a longer trace."
        )
    if target.has_limit and choice.alpha >= LARGEST_ALPHA:
        score = basis.provenance.score_name
        yield f"The latency limit does not bind: no budget that is allowed adds {score}. α and J mean nothing here."
    yield from _of_the_server(basis, demands, outcome)
    if options.profile:
        yield from profile_doubts(options.profile, basis.replica.queue.rate, basis.share, demands, outcome)
    if basis.curves.focus is not None and (others := _outside_the_focus(basis, target)):
        yield (
            f"The sweep was focused on another plan ({'; '.join(others)}), and measured little of what did not matter "
            "to that one. Change its focus to these options and run it again; the finished work is kept."
        )


def _settles_after(basis: Basis, outcome: Outcome) -> float:
    """In requests: some ten times the queue's memory."""
    in_service = basis.replica.queue.rate * outcome.mean_service_time_s
    return 20 * in_service / (1 - outcome.utilisation) ** 2


def _outside_the_focus(basis: Basis, target: Target) -> list[str]:
    asked, focus = basis.options, validate(Options, basis.curves.focus, "the sweep's focus")
    ignored = {"basis", "method", "uniform", "follow_load", "min_accuracy"}
    ignored |= {"alpha"} if target.has_limit else set()
    ignored |= {"max_budget"} if asked.max_budget <= focus.max_budget else set()
    # What the focus left to the data, the plan has filled in.
    filled: dict[str, object] = {"profile": basis.curves.profile, "batch_slowdown": basis.curves.batch_slowdown}
    filled |= {"arrival_rate": basis.trace.rate} if basis.trace and focus.arrivals else {}
    ignored |= {
        key for key, value in filled.items() if key not in focus.model_fields_set and getattr(asked, key) == value
    }
    return [
        "another profile" if key == "profile" else f"{key} {getattr(focus, key)}, not {getattr(asked, key)}"
        for key in Options.model_fields
        if key not in ignored and getattr(focus, key) != getattr(asked, key)
    ]


def _at_the_edge(response: Response, demand: Demand, max_budget: int) -> Iterator[str]:
    budget, lengths = int(demand.budgets[0]), demand.thought_lengths
    if response.basis == "fitted":
        return
    still_thinking = lengths is None or (lengths < budget).mean() < NEARLY_ALL
    if budget == response.largest < max_budget and demand.accuracy[0] < NEARLY_ALL and still_thinking:
        yield (
            f"{response.name}: its budget, {budget}, is the largest that was measured, and a larger one may be better. "
            f"Measure {min(2 * budget, max_budget)} next."
        )
    elif budget == response.smallest > 0:
        yield f"{response.name}: its budget, {budget}, is the smallest that was measured. Measure 0 next."


def _of_the_server(basis: Basis, demands: Sequence[Demand], outcome: Outcome) -> Iterator[str]:
    options, server, service_s = basis.options, basis.replica.queue, outcome.mean_service_time_s
    if isinstance(server, Batching):
        if batch_binds(server, service_s) and not options.needs_simulation:
            effect = "the queue would grow without end" if server.overflows(service_s) else "they wait"
            full = server.share_finding_batch_full(service_s)
            yield (
                f"The batch limit of {server.max_batch} would bind: at least {full:.0%} of requests find the batch "
                f"full, and {effect}. The plan's latency leaves that out. Raise the limit, or add replicas."
            )
        if (longest := max(each.thinking_tokens.mean() for each in demands)) > LONG_THOUGHT:
            yield (
                f"Thoughts of {longest:,.0f} tokens are long for κ, which leaves out that each step reads the whole "
                "cache: real latency can be several times the plan's. Plan with --profile."
            )
    for what, default in (("prompt", PROMPT_TOKENS), ("answer", ANSWER_TOKENS)):
        key = f"{what}_tokens"
        logged = basis.logged(key)
        uncounted = [name for name, task in basis.tasks.items() if getattr(task, key) is None and name not in logged]
        named = f" of {', '.join(uncounted[:10])}" * (len(uncounted) < len(basis.tasks))
        if options.profile and uncounted and getattr(options, key) is None:
            yield (
                f"The source does not count the {what} tokens{named}, so {default} are assumed. Set --{what}-tokens."
            )
        elif not options.profile and getattr(options, key) is not None:
            yield f"--{what}-tokens is used with a profile only; here the measured service times include the {what}."


def _extrapolations(name: str, task: TaskCurve, budget: int, max_budget: int) -> list[str]:
    scored = [point.budget for point in task.points if point.accuracy is not None]
    timed = [point.budget for point in task.points if point.latency_s is not None]
    nearby = " and ".join(map(str, sorted({budget, min(2 * budget, max_budget)})))
    for what, measured in (("measured", scored), ("timed", timed)):
        if measured and not measured[0] <= budget <= measured[-1]:
            return [
                f"{name}: its budget, {budget}, lies outside the {what} range of {measured[0]} to {measured[-1]}, "
                f"so it is an extrapolation. Measure {nearby} next."
            ]
    return []


def batch_binds(server: Formula, mean_service_s: float) -> bool:
    if not isinstance(server, Batching):
        return False
    return server.overflows(mean_service_s) or server.share_finding_batch_full(mean_service_s) > BATCH_FULL_SHARE
