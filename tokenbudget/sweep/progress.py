"""How far each shard has come, and what the rest will cost."""

from collections.abc import Sequence
from dataclasses import dataclass

from tokenbudget.measurements.harness_files import find_files, results_among
from tokenbudget.measurements.pooling import warnings_about_replies
from tokenbudget.measurements.runs import Run, read_results
from tokenbudget.sweep import focusing, manifest
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.shards import Missing, Shard
from tokenbudget.sweep.timing_pass import lacks_timings
from tokenbudget.sweep.workspace import stray_files


@dataclass(frozen=True)
class Progress:
    shard: int
    name: str
    state: str
    answers_done: int
    answers: int
    questions_to_time: int
    tokens_left: int  # at most
    tokens_in_separate_runs: int  # for the same answers, with a new thought at every budget


def survey(shards: Sequence[Shard]) -> list[Progress]:
    found = []
    for shard in shards:
        missing = shard.missing()
        grids = [*missing.answers.values(), *missing.timings.values()]
        done = shard.answers - sum(map(len, missing.answers.values()))
        found.append(
            Progress(
                shard=shard.index,
                name=shard.name,
                state=_state(shard, missing, done),
                answers_done=done,
                answers=shard.answers,
                questions_to_time=len(missing.timings),
                tokens_left=sum(map(shard.tokens, grids)),
                tokens_in_separate_runs=sum(shard.tokens((budget,)) for grid in grids for budget in grid),
            )
        )
    return found


def warnings_about(shards: Sequence[Shard]) -> list[str]:
    """What the results of these shards show of their replies, such as a close that the model did not take."""
    files = results_among(find_files([shard.folder for shard in shards if shard.folder.is_dir()]))
    return list(
        warnings_about_replies([run for path in files for run in read_results(path, None) if isinstance(run, Run)])
    )


def _state(shard: Shard, missing: Missing, answers_done: int) -> str:
    if shard.is_outdated or (missing.export and not (missing.answers or missing.timings or missing.batching)):
        return "outdated"
    return "done" if not missing else "partial" if answers_done else "missing"


def jobs_needed(config: Config, shards: Sequence[Shard]) -> list[int]:
    """The shards to run. Shard 0 times every task, and runs the whole of a focused sweep."""
    begun = manifest.read(config.output)
    has_strays = bool(begun and stray_files(shards, begun.stamp))
    if config.focus is not None:
        state = focusing.current_state(config, shards)
        is_done = (
            state and state.stopped and not any(shard.missing() for shard in focusing.narrowed(shards, state.round))
        )
        return [] if is_done and not has_strays else [0]
    missing = [shard.missing() for shard in shards]
    needed = {index for index, each in enumerate(missing) if each.answers or each.export or shards[index].is_outdated}
    return sorted(needed | ({0} if has_strays or lacks_timings(shards) else set()))
