"""All of a sweep's timings, in one process on one device.

The tasks take turns, so that a machine which drifts does not make one of them look slower than another.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

from tqdm import tqdm

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.model_args import engine_args
from tokenbudget.profiles.probe import Burst, Limits, probe
from tokenbudget.sweep.journal import Record
from tokenbudget.sweep.shards import Shard
from tokenbudget.sweep.workspace import Workspace
from tokenbudget.thinking.meter import Meter, expected_tokens
from tokenbudget.thinking.timing import SLOWDOWN_SECONDS, batch_slowdown, time_burst, time_steps

logger = logging.getLogger(__name__)
MOST_TEXTS = 64


def lacks_timings(shards: Sequence[Shard]) -> bool:
    return any(shard.missing_timings() or shard.lacks_batching() for shard in shards if shard.timed)


def time_all(workspace: Workspace, shards: Sequence[Shard], again: bool = False) -> None:
    """It takes no shard's lock: other processes may be answering there, and only this pass writes timings."""
    if not again and not lacks_timings(shards):
        return
    timed = [shard for shard in shards if shard.timed]
    workspace.prepare(timed)
    with workspace.locked(workspace.config.output / ".timing.lock"):
        device = workspace.thinker.engine.device
        journals = [each for shard in workspace.shards if not shard.first for each in shard.inventory.journals()]
        others = {each for journal in journals for each in journal.devices()} - {device}
        if again or (others and lacks_timings(shards)):
            if not again:
                logger.warning("Earlier timings are from %s, so all are taken again on %s.", min(others), device)
            for journal in journals:
                journal.set_timings_aside()
        turns = [(shard, doc_id, budgets) for shard in timed for doc_id, budgets in shard.missing_timings().items()]
        turns.sort(key=lambda turn: turn[0].place(turn[1]))
        with Meter("Timing", sum(expected_tokens(shard.settings, budgets) for shard, _, budgets in turns)) as meter:
            for shard, doc_id, budgets in turns:
                workspace.measurer(shard).time(doc_id, budgets, meter)
        workspace.export(workspace.shards, wait=False)  # now, in case the rest is cut short
        if shards[0].lacks_batching():
            batching = _batching(workspace, shards[0])
            workspace.check_folder()
            shards[0].journal.save("batching", batching)
    workspace.export(workspace.shards, wait=False)


def _batching(workspace: Workspace, shard: Shard) -> Record:
    engine, job = workspace.thinker.engine, workspace.measurer(shard).job(shard.doc_ids[0], (0,))
    texts = [workspace.measurer(shard).job(doc_id, (0,)).prompt for doc_id in shard.doc_ids[:MOST_TEXTS]]
    title = f"Measuring the batch slowdown, for about {SLOWDOWN_SECONDS:g} s at most"
    steps = dict(tqdm(time_steps(engine, job, texts), title, bar_format="{desc}: {n} sizes [{elapsed}]"))
    record: Record = {
        "slowdown": batch_slowdown(steps),
        "step_times_s": steps,
        "device": engine.device,
        "profile": None,
    }
    record["engine_args"] = engine_args(workspace.config.model_args)  # a resumed sweep may change some
    if not workspace.config.profile_seconds:
        return record
    if engine.long_prompts_must_be_greedy:
        job = replace(job, settings=job.settings.model_copy(update={"temperature": 0.0}))

    def send(burst: Burst) -> list[tuple[int, int, float]]:
        return [(burst.prompt, burst.output, seconds) for seconds in time_burst(engine, job, *burst, texts)]

    logger.warning("Measuring the server's profile, for about %g s at most.", workspace.config.profile_seconds)
    try:
        limits = Limits.of(
            engine.context_length, engine.max_batch, engine.cache, None if engine.cache else engine.cache_tokens
        )
        found = probe(send, limits, f"{engine.device}, without HTTP,", workspace.config.profile_seconds)
    except TokenBudgetError as error:
        logger.warning("The sweep holds no profile. %s Then run it with --retime.", error)
        return record
    logger.warning("The server's profile: %s", " ".join(found.notes))
    return record | {"profile": found.profile.model_dump()}
