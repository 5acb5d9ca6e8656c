"""`replay`: a seeded, open-loop Poisson stream of a plan's task mix."""

import asyncio
import os
import time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field
from tqdm import tqdm

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.validation import Count, Positive, Strict, validate
from tokenbudget.harness.loading import load_tasks
from tokenbudget.planning import Plan, policy
from tokenbudget.planning.plan import AboveZero
from tokenbudget.queueing.servers import Array
from tokenbudget.replay.client import Client, Outcome
from tokenbudget.replay.comparison import compare, overhead_s
from tokenbudget.replay.result import Replay


class ReplayOptions(Strict):
    requests: Annotated[Positive, Field(le=100_000)] = 200
    max_seconds: AboveZero = 3600.0  # nothing is sent after this
    timeout: AboveZero = 600.0  # seconds, for each request
    seed: Count = 0
    model: str | None = None
    answer_tokens: Positive | None = None
    key_env: str = "OPENAI_API_KEY"
    include_path: Path | None = None


def replay(plan: Plan, url: str, **options: Any) -> Replay:
    """`options` are the fields of `ReplayOptions`."""
    chosen = validate(ReplayOptions, options, "options")
    client = Client(url, os.environ.get(chosen.key_env), chosen.timeout)
    names, tasks = list(plan.tasks), load_tasks(list(plan.tasks), chosen.include_path)
    clock, mix = np.random.default_rng(chosen.seed).spawn(2)
    arrivals = np.cumsum(clock.exponential(1 / plan.options.arrival_rate, chosen.requests))
    if not len(arrivals := arrivals[arrivals <= chosen.max_seconds]):
        raise TokenBudgetError(f"At {plan.options.arrival_rate:g} requests a second, none is due within --max-seconds.")
    kinds = mix.choice(len(names), len(arrivals), p=plan.traffic().share)
    # Each question comes once before any comes twice, which keeps the server's prefix cache from flattering it.
    orders = [iter(np.resize(mix.permutation(task.doc_ids), len(arrivals) + 1).tolist()) for task in tasks]
    fields = policy(plan, chosen.answer_tokens)
    drawn = [(kind, next(orders[kind])) for kind in [kinds[0], *kinds]]  # the first warms the server up
    bodies = [
        fields.apply(names[kind], {"messages": tasks[kind].messages(doc_id), "seed": int(mix.integers(2**31))})
        for kind, doc_id in drawn
    ]
    model, outcomes = asyncio.run(_send(client, chosen.model, arrivals, bodies))
    scores = [
        None if outcome.content is None or outcome.over_budget else tasks[kind].is_correct(doc_id, outcome.content)
        for (kind, doc_id), outcome in zip(drawn[1:], outcomes, strict=False)
    ]
    compared = compare(plan, outcomes, scores)
    if len(outcomes) < chosen.requests:
        cause = "the server kept failing" if len(outcomes) < len(arrivals) else "--max-seconds ran out"
        compared["warnings"] += (f"Only {len(outcomes)} of {chosen.requests} requests were sent: {cause}.",)
    if (late_s := float(np.mean(client.lateness_s))) > max(0.005, 0.1 * plan.mean_system_time_s):
        compared["warnings"] += (
            f"This machine sent requests {late_s:.2g} s late on average, which counts as latency. "
            "Replay from an idle one.",
        )
    arrivals, services = arrivals[: len(outcomes)], plan.traffic().service_s[kinds[: len(outcomes)]]
    modelled = plan.options.replica().departures(arrivals, services) - arrivals
    return Replay(
        url=client.url,
        model=model,
        seed=chosen.seed,
        same_arrivals_mean_s=modelled.mean() if plan.options.replicas == 1 else None,
        overhead_s=overhead_s(plan, outcomes, arrivals, services),
        budgets=plan.budgets,
        options=plan.options,
        provenance=plan.provenance,
        **compared,
    )


async def _send(
    client: Client, model: str | None, arrivals: Array, bodies: list[dict[str, Any]]
) -> tuple[str, list[Outcome]]:
    async with client:
        named = {"model": model or await client.served_model()}
        warm_up = await client.send(bodies[0] | named, time.perf_counter())
        if warm_up.status in (400, 401, 403, 404, 422):
            raise TokenBudgetError(
                f"The server refused the first request ({warm_up.error}). "
                "Check its key, its context length, and that it has the flags from `tokenbudget policy`."
            )
        with tqdm(desc="Replaying", total=len(arrivals), unit="request", disable=None) as bar:
            return named["model"], await client.stream(
                arrivals.tolist(), lambda index: bodies[index + 1] | named, bar.update
            )
