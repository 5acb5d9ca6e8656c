"""A sweep's workspace is its engine and its output folder, for the passes that fill it.

The engine starts only if there is work.
"""

import sys
from collections.abc import Sequence
from datetime import datetime
from typing import Never

from tqdm import tqdm

from tokenbudget.basics.files import locked
from tokenbudget.harness.loading import load_thinker
from tokenbudget.harness.records import model_record
from tokenbudget.harness.thinker import Thinker
from tokenbudget.sweep import manifest
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.export import export
from tokenbudget.sweep.measuring import ShardMeasurer
from tokenbudget.sweep.shards import Shard


class Workspace:
    def __init__(self, config: Config, shards: Sequence[Shard], thinker: Thinker | None) -> None:
        self.config, self.shards, self._thinker = config, shards, thinker
        self._stamp = manifest.register(config, shards)
        self._prepared: set[int] = set()

    @property
    def thinker(self) -> Thinker:
        self._thinker = self._thinker or load_thinker(self.config.model, self.config.model_args)
        return self._thinker

    def measurer(self, shard: Shard) -> ShardMeasurer:
        return ShardMeasurer(shard, self.thinker, datetime.fromisoformat(self._stamp[:10]))

    def prepare(self, shards: Sequence[Shard]) -> None:
        """Refuses, before any token, what would not fit or would mix with the folder's earlier work.

        Call it before taking a lock, or the engine's forked processes would hold that lock after a kill.
        """
        if not (new := [shard for shard in shards if shard.index not in self._prepared]):
            return
        for shard in new:
            self.measurer(shard).check_fits()
        for shard in new:
            self.thinker.prepare(shard.settings, max(shard.budgets))
        self._stamp = manifest.register(self.config, self.shards, model_record(self.thinker, self.shards[0].settings))
        self._prepared |= {shard.index for shard in new}

    def export(self, shards: Sequence[Shard], wait: bool) -> None:
        """Without `wait`, a locked shard is left to its holder, who looks again after letting go."""
        for shard in shards:
            for _ in range(2):
                if shard.missing().export:
                    with locked(shard.folder / ".lock", wait) as held:
                        if held:
                            export(shard, self._stamp)


def progress_bar(title: str, tokens: int) -> "tqdm[Never]":
    interval = 0.2 if sys.stderr.isatty() else 10
    return tqdm(
        desc=title,
        total=tokens,
        unit="token",
        unit_scale=True,
        smoothing=0,
        mininterval=interval,
        miniters=1,
        disable=not tokens,
    )
