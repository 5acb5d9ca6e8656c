"""A sweep's workspace is its engine and its output folder, for the passes that fill it.

The engine starts only if there is work.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.files import locked
from tokenbudget.harness.loading import load_thinker
from tokenbudget.harness.records import model_record, resolved_record
from tokenbudget.harness.thinker import Thinker
from tokenbudget.measurements.harness_files import MANIFEST_FILE
from tokenbudget.sweep import manifest
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.export import export, exported_files
from tokenbudget.sweep.measuring import ShardMeasurer
from tokenbudget.sweep.shards import Shard


class Workspace:
    def __init__(self, config: Config, shards: Sequence[Shard], thinker: Thinker | None) -> None:
        self.config, self._thinker = config, thinker
        self._prepared: set[int] = set()
        self._register(shards)
        self._inode = config.output.stat().st_ino

    @property
    def thinker(self) -> Thinker:
        self._thinker = self._thinker or load_thinker(self.config.model, self.config.model_args)
        return self._thinker

    def measurer(self, shard: Shard) -> ShardMeasurer:
        return ShardMeasurer(shard, self.thinker, self._manifest, self.check_folder)

    def _register(self, shards: Sequence[Shard], with_model: bool = False) -> None:
        model = None
        if with_model:
            tasks = {each.task.name: resolved_record(self.thinker, each.settings) for each in shards}
            model = model_record(self.thinker, shards[0].settings) | {"tasks": tasks}
        self._manifest = manifest.register(self.config, shards, model)
        self.shards = [replace(each, settled_thoughts=self._manifest.tasks[each.task.name].thoughts) for each in shards]

    def settle(self, thoughts: Mapping[str, Mapping[int, int]]) -> None:
        """Note how many thoughts of each task and budget a focus has finished, so that results may hold them."""
        self.check_folder()
        self._register([replace(shard, settled_thoughts=thoughts[shard.task.name]) for shard in self.shards])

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
        self.check_folder()
        self._register(self.shards, with_model=True)
        self._prepared |= {shard.index for shard in new}

    def check_folder(self) -> None:
        """Writing would quietly make the folder again, and split the sweep in two."""
        output = self.config.output
        if not (output / MANIFEST_FILE).exists() or output.stat().st_ino != self._inode:
            raise TokenBudgetError(
                f"{output} was moved or removed while the sweep ran. Move it back, or set `output` to where it is now, "
                "and run the sweep again."
            )

    @contextmanager
    def locked(self, path: Path, wait: bool = True) -> Iterator[bool]:
        self.check_folder()
        with locked(path, wait) as held:
            yield held

    def repair(self, shards: Sequence[Shard]) -> None:
        """Bring results up to date with the journals and the tasks. Only a task's last header needs the model."""
        for path in stray_files(self.shards, self._manifest.stamp):
            path.unlink(missing_ok=True)
        for shard in shards:
            if shard.journal.header() is None and (shard.journal.path("header").exists() or shard.stored()):
                if header := shard.header():
                    shard.journal.save("header", header)
                else:
                    self.prepare([shard])
                    self.measurer(shard).save_header()
        self.export(shards, wait=False)

    def export(self, shards: Sequence[Shard], wait: bool) -> None:
        """Without `wait`, a locked shard is left to its holder, who looks again after letting go."""
        for shard in (self.shards[each.index] for each in shards):
            for _ in range(2):
                if not shard.needs_export():
                    break
                with self.locked(shard.folder / ".lock", wait) as held:
                    if held:
                        export(shard, self._manifest.stamp)


def stray_files(shards: Sequence[Shard], stamp: str) -> list[Path]:
    """The results of shards that the sweep no longer has. Nothing would grade them again."""
    own = {shard.folder.resolve() for shard in shards}
    folders = {folder for shard in shards if not shard.first for folder in shard.inventory.folder.glob("*")}
    return [path for folder in folders if folder.resolve() not in own for path in exported_files(folder, stamp)]
