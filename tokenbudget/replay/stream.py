"""`replay`: a seeded, open-loop stream of a plan's task mix, with Poisson arrivals or a trace's."""

import asyncio
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from tqdm import tqdm

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.validation import Count, Positive, Strict, validate
from tokenbudget.harness.consent import check_consent
from tokenbudget.logs.arrivals import NO_TASK
from tokenbudget.logs.reader import LogReader
from tokenbudget.planning import Options, Plan, policy
from tokenbudget.planning.plan_options import AboveZero
from tokenbudget.policies.policy import room_for
from tokenbudget.queueing.demand import Array, Indices
from tokenbudget.replay.client import Attempt, Call, Client
from tokenbudget.replay.comparison import compare, overhead_s, task_warnings
from tokenbudget.replay.prediction import for_arrivals, for_plan
from tokenbudget.replay.questions import Questions
from tokenbudget.replay.result import Replay

POISSON_REQUESTS, MOST_REQUESTS = 200, 100_000


class ReplayOptions(Strict):
    requests: Annotated[Positive, Field(le=MOST_REQUESTS)] | None = None  # by default 200, or the whole trace
    max_seconds: AboveZero = 3600.0  # nothing is sent after this
    timeout: AboveZero = 600.0  # seconds, for each request
    seed: Count = 0
    model: str | None = None
    answer_tokens: Positive | None = None
    key_env: str = "OPENAI_API_KEY"
    include_path: Path | None = None
    request_file: Path | None = None  # where the sweep's file of requests is now
    arrivals: Path | None = None  # these two take the place of the plan's own
    arrival_rate: AboveZero | None = None
    header_only: bool = False  # name the task, and let the server's middleware set the budget
    confirm_run_unsafe_code: bool | None = None  # for a task that executes replies; by default it asks


def replay(plan: Plan, url: str, **options: Any) -> Replay:
    """`options` are the fields of `ReplayOptions`."""
    chosen = validate(ReplayOptions, options, "options")
    client = Client(url, os.environ.get(chosen.key_env), chosen.timeout)
    names, questions = list(plan.tasks), Questions(plan, chosen.request_file, chosen.include_path)
    check_consent(questions.tasks.values(), chosen.confirm_run_unsafe_code, "Give --confirm-run-unsafe-code")
    clock, mix = np.random.default_rng(chosen.seed).spawn(2)
    traffic = _traffic(plan.options, chosen, reader := LogReader(plan.options.where))
    arrivals, named, wanted = _schedule(traffic, chosen, names, clock, reader)
    kinds = mix.choice(len(names), len(arrivals), p=plan.traffic().share)
    kinds = kinds if named is None else np.where(named == NO_TASK, kinds, named)
    orders = [questions.drawn(name, len(arrivals) + 1, mix) for name in names]
    fields = policy(plan, chosen.answer_tokens)
    client.phrase_tokens = room_for(fields.close) - room_for(None)
    drawn = [(kind, next(orders[kind])) for kind in [kinds[0], *kinds]]  # the first warms the server up
    bodies = [question.body() | {"seed": int(mix.integers(2**31))} for _, question in drawn]

    def call(index: int, in_flight: int) -> Call:
        name = names[drawn[index][0]]
        if chosen.header_only:
            return Call(bodies[index], name)
        return Call(fields.apply(name, bodies[index], in_flight // traffic.replicas), name)

    model, attempts = asyncio.run(_send(client, chosen.model, arrivals, call))
    has_gold = not any(task.by_agreement for task in questions.tasks.values())
    scores = [
        None
        if not has_gold or attempt.content is None or attempt.is_empty or attempt.over_budget
        else question.score(attempt.content)
        for (_, question), attempt in zip(drawn[1:], attempts, strict=False)
    ]
    arrivals, kinds = arrivals[: len(attempts)], kinds[: len(attempts)]
    modelled = for_arrivals(plan, arrivals, kinds)
    is_as_planned = traffic == plan.options and not (traffic.arrivals or plan.in_flight)
    compared = compare(plan, for_plan(plan) if is_as_planned else modelled, attempts, scores)
    by_rung = fields.steering.budgets if fields.steering else {}
    allowed = {
        name: {fields.budget(name), *fields.budgets_by_load.get(name, ()), *by_rung.get(name, ())} for name in names
    }
    compared["warnings"] += (*task_warnings(plan, allowed, kinds, attempts), *questions.warnings())
    if traffic.arrivals and traffic.arrivals == plan.options.arrivals:
        compared["warnings"] += tuple(plan.trace_warnings(reader.arrivals(traffic.arrivals)))
    if not has_gold:
        compared["warnings"] += ("Some tasks have no gold answers, so this replay measures latency and no score.",)
    if len(attempts) < wanted:
        cause = "the server kept failing" if len(attempts) < len(drawn) - 1 else "--max-seconds ran out"
        compared["warnings"] += (f"Only {len(attempts)} of {wanted} requests were sent: {cause}.",)
    if (late_s := float(np.mean(client.lateness_s))) > max(0.005, 0.1 * plan.mean_system_time_s):
        compared["warnings"] += (
            f"This machine sent requests {late_s:.2g} s late on average, which counts as latency. "
            "Replay from an idle one.",
        )
    services = np.array([task.demand(following=True).service_s[0] for task in plan.tasks.values()])[kinds]
    return Replay(
        url=client.url,
        model=model,
        seed=chosen.seed,
        same_arrivals_mean_s=modelled.mean_system_time_s,
        overhead_s=overhead_s(plan, attempts, arrivals, services),
        budgets=plan.budgets,
        options=traffic,
        provenance=plan.provenance,
        **compared,
    )


def _traffic(planned: Options, chosen: ReplayOptions, reader: LogReader) -> Options:
    changes: dict[str, Any] = {}
    if chosen.arrivals and (path := str(chosen.arrivals.expanduser().absolute())) != planned.arrivals:
        changes = {"arrivals": path, "arrival_rate": reader.arrivals(path).rate}
    return planned.model_copy(update=changes | ({"arrival_rate": chosen.arrival_rate} if chosen.arrival_rate else {}))


def _schedule(
    traffic: Options, chosen: ReplayOptions, names: list[str], clock: np.random.Generator, reader: LogReader
) -> tuple[Array, Indices | None, int]:
    """The times to send at, the tasks where a trace names them, and how many requests were asked for."""
    if traffic.arrivals:
        trace = reader.arrivals(traffic.arrivals)
        times = trace.times_at(traffic.arrival_rate)[: chosen.requests or MOST_REQUESTS]
        kinds = None if traffic.mix else trace.kinds(names)
    else:
        times, kinds = np.cumsum(clock.exponential(1 / traffic.arrival_rate, chosen.requests or POISSON_REQUESTS)), None
    if not len(due := times[times <= chosen.max_seconds]):
        raise TokenBudgetError(f"At {traffic.arrival_rate:g} requests a second, none is due within --max-seconds.")
    return due, None if kinds is None else kinds[: len(due)], len(times)


async def _send(
    client: Client, model: str | None, arrivals: Array, call: Callable[[int, int], Call]
) -> tuple[str, list[Attempt]]:
    async with client:
        client.model = model or str((await client.served_model())["id"])
        warm_up = await client.send(call(0, 0), time.perf_counter())
        if warm_up.status in (400, 401, 403, 404, 422):
            raise TokenBudgetError(
                f"The server refused the first request ({warm_up.error}). "
                "Check its key, its context length, and that it has the flags from `tokenbudget policy`."
            )
        if warm_up.latency_s is not None and warm_up.budget is None:
            raise TokenBudgetError(
                "The server named no budget in its reply, so it runs without the middleware. Start it with the "
                "command from `tokenbudget policy`, or leave out --header-only."
            )
        with tqdm(desc="Replaying", total=len(arrivals), unit="request", disable=None) as bar:
            return client.model, await client.stream(
                arrivals.tolist(), lambda index, in_flight: call(index + 1, in_flight), bar.update
            )
