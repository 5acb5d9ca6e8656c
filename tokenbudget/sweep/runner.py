"""Runs what a sweep lacks, on one engine."""

import logging
import sys
from collections.abc import Callable, Sequence

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.files import locked
from tokenbudget.harness.preview import Preview
from tokenbudget.harness.thinker import Thinker, harness_seed
from tokenbudget.sweep import focusing
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.measuring import answer
from tokenbudget.sweep.refreshing import refresh
from tokenbudget.sweep.shards import Shard, lay_out
from tokenbudget.sweep.timing_pass import time_all
from tokenbudget.sweep.workspace import Workspace, progress_bar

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
    refresh(config, shards, thinker)
    workspace, chosen = Workspace(config, shards, thinker), shards if only is None else [shards[only]]
    seeded = harness_seed.set(config.seed)
    try:
        if config.focus is not None:
            if only:
                logger.warning("Shard 0 runs the whole of a focused sweep, so shard %d has nothing to do.", only)
                return []
            focusing.run_rounds(workspace, retime, tell)
            return shards
        focusing.forget(config)
        workspace.prepare([shard for shard in chosen if shard.missing().answers])
        _answer_all(workspace, chosen)
        if not only:
            time_all(workspace, shards, retime)
    finally:
        harness_seed.reset(seeded)
    workspace.export(chosen, wait=True)
    return chosen


def _answer_all(workspace: Workspace, shards: Sequence[Shard]) -> None:
    """Shards that another process holds are left for last, so that two processes share the work."""
    queue = [(shard, tokens, False) for shard in shards if (tokens := shard.answer_tokens(shard.missing()))]
    with progress_bar("Answering", sum(tokens for _, tokens, _ in queue)) as bar:
        for shard, tokens, wait in queue:
            ends_at = bar.n + tokens
            with locked(shard.folder / ".lock", wait) as held:
                if not held:
                    logger.warning("Another process is working on %s; coming back to it.", shard.name)
                    queue.append((shard, tokens, True))
                    continue
                bar.set_postfix_str(shard.name, refresh=False)
                measurer = workspace.measurer(shard)
                if missing := shard.missing().answers:
                    measurer.save_header()
                    answer(workspace.thinker.engine, ((measurer, *each) for each in missing.items()), bar.update)
            workspace.export([shard], wait=True)
            bar.update(ends_at - bar.n)


def check_context(config: Config, shards: Sequence[Shard]) -> tuple[int, int]:
    """Without loading the model: the longest prompt and the context length, if every question fits."""
    preview = Preview(config.model, config.model_args)
    longest = max(
        preview.check_fits(shard.task.request(doc_id, preview.chat_template), shard.settings, max(shard.budgets))
        for shard in shards
        for doc_id in shard.doc_ids
    )
    return longest, preview.context_length
