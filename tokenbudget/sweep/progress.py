"""How far each shard has come, and what the rest will cost."""

from collections.abc import Sequence
from dataclasses import dataclass

from tokenbudget.sweep.shards import Shard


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
                state="done" if not missing else "partial" if done else "missing",
                answers_done=done,
                answers=shard.answers,
                questions_to_time=len(missing.timings),
                tokens_left=sum(map(shard.tokens, grids)),
                tokens_in_separate_runs=sum(shard.tokens((budget,)) for grid in grids for budget in grid),
            )
        )
    return found
