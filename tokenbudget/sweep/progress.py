"""How far each shard has come, and what the rest will cost."""

from collections.abc import Sequence
from dataclasses import dataclass

from tokenbudget.sweep import focusing
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.refreshing import is_outdated
from tokenbudget.sweep.shards import Shard
from tokenbudget.sweep.timing_pass import lacks_timings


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
                state="outdated" if is_outdated(shard) else "done" if not missing else "partial" if done else "missing",
                answers_done=done,
                answers=shard.answers,
                questions_to_time=len(missing.timings),
                tokens_left=sum(map(shard.tokens, grids)),
                tokens_in_separate_runs=sum(shard.tokens((budget,)) for grid in grids for budget in grid),
            )
        )
    return found


def jobs_needed(config: Config, shards: Sequence[Shard]) -> list[int]:
    """The shards to run. Shard 0 times every task, and runs the whole of a focused sweep."""
    if config.focus is not None:
        return [] if (state := focusing.current_state(config, shards)) and state.stopped else [0]
    missing = [shard.missing() for shard in shards]
    needed = {index for index, each in enumerate(missing) if each.answers or each.export or is_outdated(shards[index])}
    return sorted(needed | ({0} if lacks_timings(shards) else set()))
