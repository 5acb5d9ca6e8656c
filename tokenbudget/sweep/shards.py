"""A configuration laid out as shards: a task and a run of its questions, each with a folder of its own."""

import logging
from collections.abc import Container, Mapping
from dataclasses import dataclass
from pathlib import Path

from tokenbudget.basics.agreement import FEWEST_REPEATS
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import task_name
from tokenbudget.basics.validation import suggest
from tokenbudget.harness.loading import HarnessTask, load_tasks
from tokenbudget.harness.request_tasks import request_tasks
from tokenbudget.sweep.config import DEFAULT_GRID, Config
from tokenbudget.sweep.journal import Journal
from tokenbudget.thinking.settings import Settings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Missing:
    """The budgets that are still to be measured."""

    answers: dict[tuple[int, int], tuple[int, ...]]  # by question and repeat
    timings: dict[int, tuple[int, ...]]  # by question
    batching: bool
    export: bool

    def __bool__(self) -> bool:
        return bool(self.answers or self.timings or self.batching or self.export)


@dataclass(frozen=True)
class Shard:
    index: int
    task: HarnessTask
    settings: Settings
    budgets: tuple[int, ...]
    doc_ids: tuple[int, ...]
    timed: tuple[int, ...]
    repeats: int
    times_batches: bool
    folder: Path
    first: int = 0  # the place of its first question among the task's
    questions: int = 0  # of the whole task
    # In a round of a focused sweep: how many of the task's thoughts each budget gets, and which are timed.
    thoughts: Mapping[int, int] | None = None
    timed_budgets: tuple[int, ...] | None = None

    @property
    def name(self) -> str:
        return f"{self.task.name}/{self.folder.name}"

    @property
    def journal(self) -> Journal:
        return Journal(self.folder / "journal")

    @property
    def answers(self) -> int:
        return len(self.doc_ids) * self.repeats * len(self.budgets)

    def tokens(self, budgets: tuple[int, ...]) -> int:
        """The most that one thought and its answers can take."""
        return max(budgets) + len(budgets) * self.settings.max_gen_toks

    def answer_tokens(self, missing: Missing) -> int:
        return sum(map(self.tokens, missing.answers.values()))

    def place(self, doc_id: int, repeat: int = 0) -> int:
        """A thought's place among the task's, where every question comes once before any is repeated."""
        return repeat * self.questions + self.first + self.doc_ids.index(doc_id)

    def tally(self, answered: Mapping[tuple[int, int], set[int]]) -> list[int]:
        """Numbers that change whenever an export would. Agreement also depends on what its reference is."""
        reference = [max(self.budgets), self.repeats] if answered and self.task.by_agreement else []
        return self.journal.tally(answered) + reference

    def missing(self) -> Missing:
        answered = self.journal.answered_budgets()

        def unanswered(unit: tuple[int, int]) -> tuple[int, ...]:
            wanted = self.budgets
            if self.thoughts is not None:
                wanted = tuple(budget for budget, count in sorted(self.thoughts.items()) if self.place(*unit) < count)
            return tuple(budget for budget in wanted if budget not in answered.get(unit, ()))

        units = [(doc_id, repeat) for doc_id in self.doc_ids for repeat in range(self.repeats)]
        return Missing(
            answers={unit: budgets for unit in units if (budgets := unanswered(unit))},
            timings=self.missing_timings(),
            batching=self.lacks_batching(),
            export=self.journal.exported() != self.tally(answered),
        )

    def missing_timings(self) -> dict[int, tuple[int, ...]]:
        timed = self.journal.timings()

        def untimed(done: Container[int]) -> tuple[int, ...]:
            if self.timed_budgets is None:
                return tuple(budget for budget in self.budgets if budget not in done)
            # The thought is timed anew in any case, and a line through timings of one moment has no drift in it.
            return self.timed_budgets if any(budget not in done for budget in self.timed_budgets) else ()

        return {doc_id: budgets for doc_id in self.timed if (budgets := untimed(timed.get(doc_id, ())))}

    def lacks_batching(self) -> bool:
        return self.times_batches and self.journal.batching() is None


def lay_out(config: Config) -> list[Shard]:
    """A shard keeps its questions when more are asked for, so finished work stays in place."""
    if config.requests:
        tasks = request_tasks(config.requests, config.grader)
    else:
        tasks = load_tasks(config.tasks, config.include_path)
    if instructed := [task.name for task in tasks if task.adds_an_instruction and _is_as_served(task, config)]:
        logger.warning(
            "%s: we add an instruction to each question, such as to reply with the final number only. Clients that "
            "do not send it get other answers, and often longer ones. To measure what they send, give `requests`.",
            ", ".join(instructed),
        )
    grids = {task_name(name): grid for name, grid in config.budgets.items()}
    names = [task_name(task.name) for task in tasks]
    if stray := next((name for name in grids if name not in ("default", *names)), None):
        raise TokenBudgetError(f"budgets: {stray} is not among the tasks; {suggest(stray, names)}")
    shards: list[Shard] = []
    for task, name in zip(tasks, names, strict=True):
        task.check_averages()
        settings = task.settings(config.gen_kwargs | ({"as_served": True} if config.as_served else {}))
        if task.by_agreement:
            _check_for_agreement(task.name, config, settings)
        if config.repeats > 1 and settings.temperature == 0:
            logger.warning(
                "%s runs at temperature 0, so its repeats are copies. Set repeats: 1, or a temperature.", task.name
            )
        chosen, size = task.doc_ids[: config.questions], config.questions_per_shard
        for first in range(0, len(chosen), size):
            shard = Shard(
                index=len(shards),
                task=task,
                settings=settings,
                budgets=grids.get(name) or grids.get("default", DEFAULT_GRID),
                doc_ids=tuple(chosen[first : first + size]),
                timed=tuple(chosen[: config.latency_questions][first : first + size]),
                repeats=config.repeats,
                times_batches=not shards and config.latency_questions > 0 and config.model == "vllm",
                first=first,
                questions=len(chosen),
                folder=config.output / task.name / f"shard-{first // size:03d}",
            )
            shards.append(shard)
    return shards


def _is_as_served(task: HarnessTask, config: Config) -> bool:
    return config.as_served or task.settings(config.gen_kwargs).as_served


def _check_for_agreement(name: str, config: Config, settings: Settings) -> None:
    problems = {
        "needs every thought at the largest budget. Remove the focus": config.focus is not None,
        f"needs at least {FEWEST_REPEATS} repeats, and there are {config.repeats}": config.repeats < FEWEST_REPEATS,
        "needs thoughts that differ. Set a temperature above 0": settings.temperature == 0,
    }
    if problem := next((text for text, is_there in problems.items() if is_there), None):
        raise TokenBudgetError(f"{name} is scored by agreement, which {problem}.")
