"""Runs what a sweep lacks, on one engine."""

import logging
import sys
from collections.abc import Callable, Sequence

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.harness.consent import IN_A_SWEEP, check_consent
from tokenbudget.harness.preview import Preview
from tokenbudget.harness.thinker import Thinker, harness_seed
from tokenbudget.sweep import focusing
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.measuring import answer, work_of
from tokenbudget.sweep.shards import Shard, lay_out
from tokenbudget.sweep.timing_pass import time_all
from tokenbudget.sweep.upgrading import upgrade
from tokenbudget.sweep.workspace import Workspace
from tokenbudget.thinking.meter import Meter

logger = logging.getLogger(__name__)


def _on_stderr(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def run_sweep(
    config: Config,
    only: int | None = None,
    thinker: Thinker | None = None,
    retime: bool = False,
    tell: Callable[[str], object] = _on_stderr,
) -> list[Shard]:
    """Measure what the output folder lacks, in all shards or in the one numbered `only`.

    Shard 0 also times every task, and runs the whole of a focused sweep. `retime` times everything again.
    """
    shards = lay_out(config)
    if only is not None and not 0 <= only < len(shards):
        raise TokenBudgetError(f"There is no shard {only}: this sweep has shards 0 to {len(shards) - 1}.")
    if retime and (only or not config.latency_questions):
        raise TokenBudgetError("--retime needs latency_questions above 0, and shard 0 if any.")
    check_consent((shard.task for shard in shards), config.confirm_run_unsafe_code, IN_A_SWEEP)
    upgrade(config, shards, thinker)
    workspace, chosen = Workspace(config, shards, thinker), shards if only is None else [shards[only]]
    seeded = harness_seed.set(config.seed)
    try:
        workspace.repair(chosen if only else shards)
        if config.focus is not None:
            if only:
                logger.warning("Shard 0 runs the whole of a focused sweep, so shard %d has nothing to do.", only)
                return []
            focusing.run_rounds(workspace, retime, tell)
            return shards
        focusing.forget(config)
        workspace.prepare([shard for shard in chosen if shard.missing_answers()])
        _answer_all(workspace, chosen)
        if not only:
            time_all(workspace, shards, retime)
    finally:
        harness_seed.reset(seeded)
    workspace.export(chosen, wait=True)
    return chosen


def _answer_all(workspace: Workspace, shards: Sequence[Shard]) -> None:
    """Shards that another process holds are left for last, so that two processes share the work."""
    expected = [sum(work.expected_tokens for work in work_of(shard)) for shard in shards]
    queue = [(shard, tokens, False) for shard, tokens in zip(shards, expected, strict=True) if tokens]
    with Meter("Answering", sum(expected)) as meter:
        for shard, tokens, wait in queue:
            with workspace.locked(shard.folder / ".lock", wait) as held:
                if not held:
                    logger.warning("Another process is working on %s; coming back to it.", shard.name)
                    queue.append((shard, tokens, True))
                    continue
                meter.place = shard.name
                measurer, work = workspace.measurer(shard), work_of(shard)
                meter.skip(tokens - sum(each.expected_tokens for each in work))
                if work:
                    measurer.save_header()
                    shard.inventory.set_torn_units_aside(shard.journal)
                    answer(workspace.thinker.engine, ((measurer, each) for each in work), meter)
            workspace.export([shard], wait=True)


def check_context(config: Config, shards: Sequence[Shard]) -> tuple[int, int]:
    """Without loading the model: the longest prompt and the context length, if every question fits."""
    preview = Preview(config.model, config.model_args)
    longest = max(
        preview.check_fits(
            shard.task.request(doc_id, preview.template_for(shard.settings)), shard.settings, max(shard.budgets)
        )
        for shard in shards
        for doc_id in shard.doc_ids
    )
    return longest, preview.context_length
