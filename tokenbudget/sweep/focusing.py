"""A focused sweep: decide a round, note it in focus.json, measure it, and again."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import takewhile
from typing import Any, Literal

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.files import write_text
from tokenbudget.basics.names import task_name
from tokenbudget.basics.stored import Stored, is_torn, read_stored
from tokenbudget.focus.rounds import Round, Scope, next_round
from tokenbudget.measurements import load
from tokenbudget.measurements.harness_files import FOCUS_FILE
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.measuring import ShardMeasurer, Work, answer, work_of
from tokenbudget.sweep.shards import Shard
from tokenbudget.sweep.timing_pass import lacks_timings, time_all
from tokenbudget.sweep.workspace import Workspace
from tokenbudget.thinking.meter import Meter

Stop = Literal["tolerance", "questions", "max_tokens", "max_minutes"]
_STOPS = {
    "tolerance": "that is within the tolerance",
    "questions": "the questions and repeats are used up",
    "max_tokens": "max_tokens is reached",
    "max_minutes": "max_minutes is reached",
}


class State(Stored):
    format: Literal[1] = 1
    options: dict[str, Any]  # of `solve`
    asked: dict[str, Any]  # the limits and grids; with other ones, the round is decided anew
    number: int
    round: Round
    stopped: Stop | None = None
    seconds: float = 0.0

    def describe(self) -> str:
        found, remarks = self.round, []
        if found.at_stake is not None:
            what = "accuracy" if self.options.keys() & {"max_latency", "max_p95"} else "J"
            remarks.append(f"more measuring could gain {found.at_stake:.2g} of {what}")
        if self.stopped:
            remarks.append(_STOPS[self.stopped])
        heading = f"Stopped after round {self.number - 1}" if self.stopped else f"Round {self.number}"
        lines = [f"{heading}: {', and '.join(remarks)}" if remarks else heading]
        for name in dict.fromkeys([*found.budgets, *found.thoughts]):
            state = "settled" if name in found.settled else "in doubt"
            if (wanted := found.thoughts.get(name)) and not self.stopped:
                state = f"{max(wanted.values())} thoughts at {len(wanted)} budgets, {min(wanted)} to {max(wanted)}"
            lines.append(f"  {name}: " + (f"best {found.budgets[name]}; " if name in found.budgets else "") + state)
        return "\n".join(lines)


def forget(config: Config) -> None:
    """Without a focus the sweep is for any plan, and complete only with its whole grid."""
    (config.output / FOCUS_FILE).unlink(missing_ok=True)


def _scopes(shards: Sequence[Shard]) -> dict[str, Scope]:
    return {task_name(shard.task.name): Scope(shard.budgets, shard.questions * shard.repeats) for shard in shards}


def _asked(config: Config, shards: Sequence[Shard]) -> dict[str, Any]:
    limits = config.focus_options.model_dump(include={"tolerance", "max_tokens", "max_minutes"})
    grids = {name: [scope.thoughts, *scope.grid] for name, scope in _scopes(shards).items()}
    return limits | {"thoughts_and_grids": grids}


def _stored(config: Config) -> State | None:
    path = config.output / FOCUS_FILE
    return read_stored(State, path, "the state of a focused sweep") if path.exists() and not is_torn(path) else None


def current_state(config: Config, shards: Sequence[Shard]) -> State | None:
    """None if the sweep has not begun under this focus."""
    state, wanted = _stored(config), (config.focus_options.planning, _asked(config, shards))
    return state if state and (state.options, state.asked) == wanted else None


def narrowed(shards: Sequence[Shard], wanted: Round) -> list[Shard]:
    """Each with the work of this round, and with whatever the earlier rounds have lost."""

    def narrow(shard: Shard, name: str) -> Shard:
        settled, asked = shard.settled_thoughts, wanted.thoughts.get(name, {})
        thoughts = {budget: max(settled.get(budget, 0), asked.get(budget, 0)) for budget in {*settled, *asked}}
        return replace(shard, round_thoughts=thoughts, timed_budgets=wanted.timed.get(name, ()))

    return [narrow(shard, task_name(shard.task.name)) for shard in shards]


def run_rounds(workspace: Workspace, retime: bool, tell: Callable[[str], object]) -> None:
    config, shards = workspace.config, workspace.shards
    if lost := [shard for shard in narrowed(shards, Round()) if shard.missing_answers()]:
        workspace.prepare(lost)
        _answer(workspace, [work for shard in lost for work in work_of(shard)], lambda work: True)
    state = current_state(config, shards)
    if state and state.stopped and not retime and not lacks_timings(narrowed(shards, state.round)):
        is_settled = not _decide(workspace, state).round.thoughts
        if is_settled or state.stopped.startswith("max_"):
            tell(state.describe())
            return
    workspace.prepare(shards)
    with workspace.locked(config.output / ".focus.lock"):
        state = current_state(config, shards)
        if state and state.stopped:  # a decision needs the timings, which may have been lost
            time_all(workspace, narrowed(workspace.shards, state.round))
        if state is None:
            time_all(workspace, narrowed(workspace.shards, Round(timed=_answered_and_untimed(workspace.shards))))
        if state is None or state.stopped:
            state = _save(config, _decide(workspace, _stored(config)))
        while True:
            began = time.monotonic()
            time_all(workspace, narrowed(workspace.shards, state.round), retime)
            tell(state.describe())
            if state.stopped:
                return
            retime, stop, measured = False, _measure(workspace, state, began), state.round.thoughts
            state = _decide(workspace, state.model_copy(update={"seconds": state.seconds + time.monotonic() - began}))
            if state.round.thoughts == measured and not stop:
                raise TokenBudgetError(f"{config.output} does not read back as it was written; see `tokenbudget fit`.")
            state = _save(config, state.model_copy(update={"stopped": state.stopped or stop}))


def _answered_and_untimed(shards: Sequence[Shard]) -> dict[str, tuple[int, ...]]:
    """The budgets of each task that earlier work has left with answers and no timing."""
    timed = {shard.task.name for shard in shards if shard.timings()}
    untimed = (shard for shard in shards if not shard.first and shard.task.name not in timed)
    return {task_name(shard.task.name): tuple(shard.finished()) for shard in untimed}


def _save(config: Config, state: State) -> State:
    write_text(config.output / FOCUS_FILE, state.to_json())
    return state


def _decide(workspace: Workspace, before: State | None) -> State:
    config, shards = workspace.config, workspace.shards
    workspace.export(shards, wait=True)
    if is_torn(config.output / FOCUS_FILE):
        forget(config)
    found = load(config.output) if any(shard.finished() for shard in shards) else None
    scopes = _scopes(shards)
    decided = next_round(found, config.focus_options, scopes, shards[0].settings.budget_mode == "cap")
    stopped: Stop | None = "tolerance" if len(decided.settled) == len(decided.budgets) else "questions"
    timed = {  # kept, so that another device can time the same budgets
        name: tuple(budget for budget in before.round.timed[name] if budget <= max(scope.grid))
        for name, scope in scopes.items()
        if before and name in before.round.timed
    }
    return State(
        options=config.focus_options.planning,
        asked=_asked(config, shards),
        number=before.number + (not before.stopped) if before else 1,
        round=decided.model_copy(update={"timed": timed | decided.timed}),
        stopped=None if decided.thoughts else stopped,
        seconds=before.seconds if before else 0.0,
    )


def _measure(workspace: Workspace, state: State, began: float) -> Stop | None:
    """All tasks share the engine, in order of thought, so a limit cuts them evenly. Returns the limit that did."""
    focus, shards = workspace.config.focus_options, narrowed(workspace.shards, state.round)
    work = sorted((each for shard in shards for each in work_of(shard)), key=lambda each: each.shard.place(*each.turn))
    tokens_left = (focus.max_tokens or math.inf) - sum(shard.tokens_generated() for shard in shards)
    deadline = began + 60 * (focus.max_minutes or math.inf) - state.seconds
    stop: Stop | None = None

    def is_within_limits(each: Work) -> bool:
        nonlocal tokens_left, stop
        tokens_left -= each.most_tokens
        if tokens_left < 0 or time.monotonic() > deadline:
            stop = "max_tokens" if tokens_left < 0 else "max_minutes"
        return stop is None

    # All that was started is finished, so what each task has before its first thought left undone is a fair sample.
    undone = work[_answer(workspace, work, is_within_limits) :]
    reached = {each.shard.task.name: each.shard.place(*each.turn) for each in reversed(undone)}

    def as_far_as_reached(shard: Shard) -> dict[int, int]:
        most = reached.get(shard.task.name, shard.questions * shard.repeats)
        return {budget: min(count, most) for budget, count in (shard.round_thoughts or {}).items()}

    workspace.settle({shard.task.name: as_far_as_reached(shard) for shard in shards})
    return stop


def _answer(workspace: Workspace, work: Sequence[Work], may_start: Callable[[Work], bool]) -> int:
    """Return how many were answered. They are the first ones."""
    measurers = {each.shard.index: workspace.measurer(each.shard) for each in work}
    started: list[Work] = []

    def in_turn() -> Iterator[tuple[ShardMeasurer, Work]]:
        for each in takewhile(may_start, work):
            started.append(each)
            yield measurers[each.shard.index], each

    with ExitStack() as held:
        for measurer in measurers.values():
            held.enter_context(workspace.locked(measurer.shard.folder / ".lock"))
            measurer.save_header()
            measurer.shard.inventory.set_torn_units_aside(measurer.shard.journal)
        meter = held.enter_context(Meter("Answering", sum(each.expected_tokens for each in work)))
        answer(workspace.thinker.engine, in_turn(), meter)
    return len(started)
