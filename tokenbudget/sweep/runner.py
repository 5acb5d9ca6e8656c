"""Runs the shards that are missing, on one engine."""

import logging
import sys
from collections.abc import Callable, Sequence

from tqdm import tqdm

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.files import locked
from tokenbudget.harness.loading import load_thinker
from tokenbudget.harness.preview import Preview
from tokenbudget.harness.records import model_record
from tokenbudget.harness.thinker import Thinker, harness_seed
from tokenbudget.sweep import manifest
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.export import export
from tokenbudget.sweep.measuring import Advance, ShardMeasurer
from tokenbudget.sweep.refreshing import refresh
from tokenbudget.sweep.shards import Missing, Shard, lay_out

logger = logging.getLogger(__name__)


def run_sweep(config: Config, only: int | None = None, thinker: Thinker | None = None) -> list[Shard]:
    """Measure what the output folder lacks, in all shards or in the one numbered `only`."""
    shards = lay_out(config)
    if only is not None and not 0 <= only < len(shards):
        raise TokenBudgetError(f"There is no shard {only}: this sweep has shards 0 to {len(shards) - 1}.")
    refresh(config, shards, thinker)
    stamp = manifest.register(config, shards)
    chosen = shards if only is None else [shards[only]]
    if pending := [shard for shard in chosen if shard.missing().needs_engine]:
        # Loaded before any shard is locked, or the engine's forked processes would hold the lock after a kill.
        thinker = thinker or load_thinker(config.model, config.model_args)
        seeded = harness_seed.set(config.seed)
        try:
            measurers = [ShardMeasurer(shard, thinker) for shard in pending]
            for measurer in measurers:
                measurer.check_fits()
            for shard in pending:
                thinker.prepare(shard.settings, max(shard.budgets))
            stamp = manifest.register(config, shards, model_record(thinker, shards[0].settings))
            _pass("Answering", measurers, ShardMeasurer.answer, answer_tokens, stamp)
            _pass("Timing", measurers, ShardMeasurer.time, timing_tokens, stamp)
        finally:
            harness_seed.reset(seeded)
    for shard in chosen:
        with locked(shard.folder / ".lock"):
            if shard.missing().export:
                export(shard, stamp)
    return chosen


def answer_tokens(shard: Shard, missing: Missing) -> int:
    return sum(map(shard.tokens, missing.answers.values()))


def timing_tokens(shard: Shard, missing: Missing) -> int:
    return sum(map(shard.tokens, missing.timings.values())) + missing.batching


def _pass(
    title: str,
    measurers: Sequence[ShardMeasurer],
    work: Callable[[ShardMeasurer, Missing, Advance], None],
    size: Callable[[Shard, Missing], int],
    stamp: str,
) -> None:
    """Shards that another process holds are left for last, so that two processes share the work."""
    queue = [(each, amount, False) for each in measurers if (amount := size(each.shard, each.shard.missing()))]
    total, interval = sum(amount for _, amount, _ in queue), 0.2 if sys.stderr.isatty() else 10
    with tqdm(
        desc=title,
        total=total,
        unit="token",
        unit_scale=True,
        smoothing=0,
        mininterval=interval,
        miniters=1,
        disable=not total,
    ) as bar:
        for measurer, amount, wait in queue:
            shard, ends_at = measurer.shard, bar.n + amount
            with locked(shard.folder / ".lock", wait) as held:
                if not held:
                    logger.warning("Another process is working on %s; coming back to it.", shard.name)
                    queue.append((measurer, amount, True))
                    continue
                bar.set_postfix_str(shard.name, refresh=False)
                if size(shard, missing := shard.missing()):
                    measurer.save_header()
                    work(measurer, missing, bar.update)
                    export(shard, stamp)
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
