"""Where a plan should not be trusted, in plain words."""

from collections.abc import Iterator, Sequence

from tokenbudget.basics.validation import validate
from tokenbudget.curves.responses import Response
from tokenbudget.planning.log_cautions import log_cautions
from tokenbudget.planning.plan_options import Options
from tokenbudget.planning.scenario import Scenario
from tokenbudget.planning.solution import Solution
from tokenbudget.planning.task_requests import ASSUMED_ANSWER_TOKENS, ASSUMED_PROMPT_TOKENS
from tokenbudget.profiles.extrapolation import profile_warnings
from tokenbudget.queueing.demand import Demand
from tokenbudget.queueing.goal import Goal, Outcome
from tokenbudget.queueing.sampling import requests_to_settle
from tokenbudget.queueing.servers import Batching
from tokenbudget.queueing.solvers import LARGEST_ALPHA

LONG_THOUGHT = 512
IS_EXTRAPOLATED = "so it is an extrapolation"
NEARLY_ALL = 0.99


def source_warnings(scenario: Scenario) -> list[str]:
    """The warnings of reading and fitting, less what concerns a task outside the mix or a shape that is not used."""
    curves = scenario.curves
    unused = {line for each in scenario.responses if each.basis != "fitted" for line in each.curve.shape_warnings}
    outside = tuple(f"{name}: " for name in (*curves.tasks, *curves.unfitted) if name not in scenario.tasks)
    return [
        line for line in (*curves.warnings, *scenario.warnings) if line not in unused and not line.startswith(outside)
    ]


def cautions_for(scenario: Scenario, solution: Solution, demands: Sequence[Demand], goal: Goal) -> Iterator[str]:
    server, outcome, max_budget = scenario.server, solution.outcome, scenario.solver.max_budget
    for response, demand in zip(scenario.responses, demands, strict=True):
        yield from _extrapolations(response, int(demand.budgets[0]), max_budget)
        yield from _at_the_edge(response, demand, max_budget)
    has_choices = not scenario.provenance.thinking_off
    if scenario.basis == "measured" and has_choices:
        yield (
            "The budgets are chosen among the measured points. The best of several noisy points looks a little better "
            "than it is, which the intervals allow for."
        )
    if ignored := [each.name for each in scenario.responses if not server.counts_tokens and each.ignores_early_ends]:
        yield (
            f"{', '.join(ignored[:10])}: thoughts end before their cap, which this basis does not allow for, so the "
            "latency may be well above the plan's. Prefer the default basis."
        )
    if goal.has_limit and solution.alpha >= LARGEST_ALPHA and has_choices:
        score = scenario.provenance.score_name
        yield f"The latency limit does not bind: no budget that is allowed adds {score}. α and J mean nothing here."
    yield from log_cautions(scenario, solution.budgets)
    yield from _of_the_server(scenario, demands, outcome)
    if server.profile:
        yield from profile_warnings(server.profile, scenario.replica.queue.rate, scenario.share, demands, outcome)
    if scenario.curves.focus is not None and (others := _outside_the_focus(scenario, goal)):
        yield (
            f"The sweep was focused on another plan ({'; '.join(others)}), and measured little of what did not matter "
            "to that one. Change its focus to these options and run it again; the finished work is kept."
        )


def _outside_the_focus(scenario: Scenario, goal: Goal) -> list[str]:
    asked, focus = scenario.setup.as_options(), validate(Options, scenario.curves.focus, "the sweep's focus")
    ignored = {"basis", "method", "uniform", "follow_load", "min_accuracy"}
    ignored |= {"alpha"} if goal.has_limit else set()
    ignored |= {"max_budget"} if asked.max_budget <= focus.max_budget else set()
    # What the focus left to the data, the plan has filled in.
    filled: dict[str, object] = {"profile": scenario.curves.profile, "batch_slowdown": scenario.curves.batch_slowdown}
    filled |= {"arrival_rate": trace.rate} if (trace := scenario.workload.trace) and focus.arrivals else {}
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
    if response.basis == "fitted" or response.curve.is_one_point:
        return
    still_thinking = lengths is None or (lengths < budget).mean() < NEARLY_ALL
    if budget == response.largest < max_budget and demand.accuracy[0] < NEARLY_ALL and still_thinking:
        yield (
            f"{response.name}: its budget, {budget}, is the largest that was measured, and a larger one may be better. "
            f"Measure {min(2 * budget, max_budget)} next."
        )
    elif budget == response.smallest > 0:
        yield f"{response.name}: its budget, {budget}, is the smallest that was measured. Measure 0 next."


def _of_the_server(scenario: Scenario, demands: Sequence[Demand], outcome: Outcome) -> Iterator[str]:
    workload, server, service_s = scenario.workload, scenario.replica.queue, outcome.mean_service_time_s
    count = len(workload.trace.times_s) if workload.trace else None
    if count and count < requests_to_settle(workload.arrival_rate, outcome.utilisation, service_s, service_s**2):
        yield (
            f"The trace has only {count:,} requests, too few for the queue to settle under these budgets. The figures "
            "hold for one pass of it on an empty server, and lasting traffic would be slower. Use a longer trace."
        )
    if isinstance(server, Batching):
        if server.batch_binds(service_s) and not scenario.setup.needs_simulation:
            effect = "the queue would grow without end" if server.utilisation(service_s) >= 1 else "they wait"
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
    for what, default in (("prompt", ASSUMED_PROMPT_TOKENS), ("answer", ASSUMED_ANSWER_TOKENS)):
        key = f"{what}_tokens"
        pairs = zip(scenario.tasks, scenario.logged, strict=True)
        logged = {name for name, own in pairs if len(own.prompt_tokens if what == "prompt" else own.answers)}
        uncounted = [name for name, task in scenario.tasks.items() if getattr(task, key) is None and name not in logged]
        named = f" of {', '.join(uncounted[:10])}" if len(uncounted) < len(scenario.tasks) else ""
        if scenario.server.counts_tokens and uncounted and getattr(workload, key) is None:
            yield f"The source does not count the {what} tokens{named}, so {default} are assumed. Set --{what}-tokens."
        elif not scenario.server.counts_tokens and getattr(workload, key) is not None:
            yield f"--{what}-tokens is used with a profile only; here the measured service times include the {what}."


def _extrapolations(response: Response, budget: int, max_budget: int) -> Iterator[str]:
    nearby = " and ".join(map(str, sorted({budget, min(2 * budget, max_budget)})))
    for what, field in (("measured", "accuracy"), ("timed", "latency_s")):
        measured = [point.budget for point in response.curve.points if getattr(point, field) is not None]
        if measured and not measured[0] <= budget <= measured[-1]:
            yield (
                f"{response.name}: its budget, {budget}, lies outside the {what} range of {measured[0]} to "
                f"{measured[-1]}, {IS_EXTRAPOLATED}. Measure {nearby} next."
            )
            return
