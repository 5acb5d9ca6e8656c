"""A configuration laid out as shards. A shard is a list of work: a task and a run of its questions."""

import logging
from collections.abc import Container, Mapping
from dataclasses import asdict, dataclass, field
from hashlib import sha256
from pathlib import Path

from tokenbudget.basics.agreement import FEWEST_REPEATS
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.hashing import settings_hash
from tokenbudget.basics.names import task_name
from tokenbudget.basics.stored import RESULTS_FORMAT
from tokenbudget.basics.validation import suggest
from tokenbudget.harness.harness_task import HarnessTask
from tokenbudget.harness.loading import load_tasks
from tokenbudget.harness.request_tasks import request_tasks
from tokenbudget.sweep import manifest
from tokenbudget.sweep.config import DEFAULT_GRID, Config
from tokenbudget.sweep.inventory import Inventory, StoredUnit
from tokenbudget.sweep.journal import JOURNAL_FORMAT, Journal, Record
from tokenbudget.thinking.settings import Settings

logger = logging.getLogger(__name__)
Turn = tuple[int, int]  # a question, by its place in the task today, and a repeat


@dataclass(frozen=True)
class Missing:
    """The budgets that are still to be measured."""

    answers: dict[Turn, tuple[int, ...]]
    timings: dict[int, tuple[int, ...]]  # by question
    batching: bool
    export: bool

    def __bool__(self) -> bool:
        return bool(self.answers or self.timings or self.batching or self.export)


@dataclass(frozen=True)
class Shard:
    index: int
    task: HarnessTask
    inventory: Inventory  # of the whole task
    settings: Settings
    budgets: tuple[int, ...]
    doc_ids: tuple[int, ...]
    timed: tuple[int, ...]
    repeats: int
    times_batches: bool
    folder: Path
    first: int = 0  # the place of its first question among the task's
    questions: int = 0  # of the whole task
    # In a focused sweep: how many of the task's thoughts the finished rounds gave each budget.
    settled_thoughts: Mapping[int, int] = field(default_factory=dict)
    # In one of its rounds: how many each budget is to have, and which budgets are timed. None means the whole grid.
    round_thoughts: Mapping[int, int] | None = None
    timed_budgets: tuple[int, ...] | None = None

    @property
    def name(self) -> str:
        return f"{self.task.name}/{self.folder.name}"

    @property
    def journal(self) -> Journal:
        return Journal(self.folder / "journal")

    @property
    def turns(self) -> list[Turn]:
        return [(doc_id, repeat) for doc_id in self.doc_ids for repeat in range(self.repeats)]

    @property
    def answers(self) -> int:
        return len(self.doc_ids) * self.repeats * len(self.budgets)

    @property
    def is_outdated(self) -> bool:
        """Whether an earlier version wrote it last."""
        return bool((header := self.journal.header()) and header["format"] < JOURNAL_FORMAT)

    def tokens(self, budgets: tuple[int, ...]) -> int:
        """The most that one thought and its answers can take."""
        return max(budgets) + len(budgets) * self.settings.max_gen_toks

    def place(self, doc_id: int, repeat: int = 0) -> int:
        """A thought's place among the task's, where every question comes once before any is repeated."""
        return repeat * self.questions + self.first + self.doc_ids.index(doc_id)

    def stored(self) -> dict[Turn, StoredUnit]:
        found = self.inventory.find({self.task.key(each): self.task.examples_hash(each) for each in self.doc_ids})
        return {turn: unit for turn in self.turns if (unit := found.get((self.task.key(turn[0]), turn[1])))}

    def timings(self) -> dict[int, dict[int, Record]]:
        """By question and budget."""
        stored, keys = self.inventory.timings(), {doc_id: self.task.key(doc_id) for doc_id in self.doc_ids}
        return {
            doc_id: {budget: each | {"doc_id": doc_id, "question_key": key} for budget, each in stored[key].items()}
            for doc_id, key in keys.items()
            if key in stored
        }

    def header(self) -> Record | None:
        """Another shard's will do, as where all its questions were answered there."""
        return self.journal.header() or next(filter(None, map(Journal.header, self.inventory.journals())), None)

    def tokens_generated(self) -> int:
        """The tokens that went into the answers, and into the timings that are stored."""
        timed = (max((each["thinking_tokens"] for each in own.values()), default=0) for own in self.timings().values())
        return int(sum(timed)) + sum(unit.tokens_generated for unit in self.stored().values())

    def finished(self) -> dict[int, dict[Turn, StoredUnit]]:
        """By budget, the units that results may hold: all that were asked for together, or none of them.

        Those that a killed shard has are the ones that ended first, which are the easy ones.
        """
        stored, finished = self.stored(), {}
        for budget in sorted({*self.budgets, *self.settled_thoughts}):
            held = {turn for turn, unit in stored.items() if budget in unit.budgets}
            if turns := max(filter(held.issuperset, self._asked_together(budget)), key=len, default=None):
                finished[budget] = {turn: stored[turn] for turn in turns}
        has_no_reference = self.task.by_agreement and max(self.budgets) not in finished
        return {} if has_no_reference else finished

    def _asked_together(self, budget: int) -> list[list[Turn]]:
        """Its work as a whole, as it was with fewer repeats, and as far as a focus has come."""
        turns, settled = self.turns, self.settled_thoughts.get(budget, 0)
        if self.task.by_agreement:
            return [turns]
        with_fewer = [[turn for turn in turns if turn[1] < repeats] for repeats in range(1, self.repeats)]
        return [turns, *with_fewer, [turn for turn in turns if settled and self.place(*turn) < settled]]

    def export_hash(self) -> str:
        """A hash of all that its results files are made from."""
        task, journal = self.task, self.journal
        units = {
            budget: [
                (turn, task.doc_hash(turn[0]), unit.content_hash, unit.path.parts[-3:]) for turn, unit in own.items()
            ]
            for budget, own in self.finished().items()
        }
        grading = task.config(), task.grader_version, task.by_agreement and max(self.budgets), len(task.doc_ids)
        timings = self.timings(), journal.batching(), journal.earlier()
        return settings_hash([RESULTS_FORMAT, units, grading, *timings, *map(asdict, task.groups)])

    def needs_export(self) -> bool:
        if not (exported := self.journal.read("exported")):
            return bool(self.finished() or any(self.folder.glob("budget-*/results_*")))
        return exported.get("made_from") != self.export_hash() or not all(
            (path := self.folder / name).is_file() and sha256(path.read_bytes()).hexdigest() == digest
            for name, digest in exported["files"].items()
        )

    def missing(self) -> Missing:
        is_torn = self.journal.header() is None and self.journal.path("header").exists()
        return Missing(
            answers=self.missing_answers(),
            timings=self.missing_timings(),
            batching=self.lacks_batching(),
            export=not self.is_outdated and (is_torn or self.needs_export()),
        )

    def missing_answers(self) -> dict[Turn, tuple[int, ...]]:
        stored = self.stored()

        def unanswered(turn: Turn) -> tuple[int, ...]:
            wanted = self.budgets
            if self.round_thoughts is not None:
                wanted = tuple(
                    budget for budget, count in sorted(self.round_thoughts.items()) if self.place(*turn) < count
                )
            return tuple(budget for budget in wanted if turn not in stored or budget not in stored[turn].budgets)

        return {turn: budgets for turn in self.turns if (budgets := unanswered(turn))}

    def missing_timings(self) -> dict[int, tuple[int, ...]]:
        timed = self.timings() if self.timed else {}

        def untimed(done: Container[int]) -> tuple[int, ...]:
            if self.timed_budgets is None:
                return tuple(budget for budget in self.budgets if budget not in done)
            # The thought is timed anew in any case, and a line through timings of one moment has no drift in it.
            return self.timed_budgets if any(budget not in done for budget in self.timed_budgets) else ()

        return {doc_id: budgets for doc_id in self.timed if (budgets := untimed(timed.get(doc_id, ())))}

    def lacks_batching(self) -> bool:
        return self.times_batches and self.journal.batching() is None


def lay_out(config: Config) -> list[Shard]:
    """Finished work is found by its question, so the questions may move from one shard to another."""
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
    groups = {task_name(group.name) for task in tasks for group in task.groups} - set(names)
    if config.focus and (named := groups & set(map(task_name, config.focus_options.planning.get("mix") or ()))):
        raise TokenBudgetError(f"A focus measures single tasks, so its mix must name the subtasks of {min(named)}.")
    shards: list[Shard] = []
    begun = manifest.read(config.output)
    for task, name in zip(tasks, names, strict=True):
        task.check_averages()
        settings = _settings(task, config, begun)
        _check_task(task, goes_on=bool(begun and begun.began_earlier and task.name in begun.tasks))
        if task.by_agreement:
            _check_for_agreement(task.name, config, settings)
        if config.repeats > 1 and settings.temperature == 0:
            logger.warning(
                "%s runs at temperature 0, so its repeats are copies. Set repeats: 1, or a temperature.", task.name
            )
        chosen, size = task.sample(config.questions), config.questions_per_shard
        if len(chosen) < min(config.questions, len(task.doc_ids)):
            logger.warning(
                "%s: its %d rows hold %d different questions. Each is asked as often as `repeats` says, which is %d.",
                *(task.name, len(task.doc_ids), len(chosen), config.repeats),
            )
        inventory = Inventory(task, config.output / task.name)
        for first in range(0, len(chosen), size):
            shard = Shard(
                index=len(shards),
                task=task,
                inventory=inventory,
                settings=settings,
                budgets=(0,) if settings.thinking_off else grids.get(name) or grids.get("default", DEFAULT_GRID),
                doc_ids=tuple(chosen[first : first + size]),
                timed=tuple(chosen[: config.latency_questions][first : first + size]),
                repeats=config.repeats,
                times_batches=not shards and config.latency_questions > 0 and config.model == "vllm",
                first=first,
                questions=len(chosen),
                settled_thoughts=begun.tasks[task.name].thoughts if begun and task.name in begun.tasks else {},
                folder=config.output / task.name / f"shard-{first // size:03d}",
            )
            if shard.folder.is_symlink() and not shard.folder.exists():
                raise TokenBudgetError(f"{shard.folder} is a link to nothing. Restore what it points to, or remove it.")
            shards.append(shard)
    return shards


def _settings(task: HarnessTask, config: Config, begun: manifest.Manifest | None) -> Settings:
    asked = config.gen_kwargs | ({"as_served": True} if config.as_served else {})
    implied = begun.implied_gen_kwargs(_is_as_served(task, config) and not asked.get("closing_text")) if begun else {}
    if implied.get("bare_close") and "bare_close" not in asked:
        logger.warning(
            "An earlier version began %s, so %s goes on with vLLM's bare close. The middleware now writes the "
            "template's own. To measure that, choose another output.",
            *(config.output, task.name),
        )
    is_in_a_group = config.tasks and task_name(task.name) not in map(task_name, config.tasks)
    if not (begun and begun.began_earlier):  # version 0.4 ignored it
        asked |= task.allowance_of_the_model(config.model_args, asked)
    elif is_in_a_group and task.name in begun.tasks and "max_gen_toks" not in asked:
        earlier = begun.tasks[task.name].conditions.max_gen_toks  # a group's entry made its task lose its own
        if earlier and earlier != task.settings(asked).max_gen_toks:
            logger.warning("An earlier version began %s, so it goes on with max_gen_toks %d.", task.name, earlier)
            implied["max_gen_toks"] = earlier
    return task.settings(implied | asked)


def _check_task(task: HarnessTask, goes_on: bool) -> None:
    """A task that an earlier version has begun `goes_on` as that version measured it."""
    if not goes_on:
        task.check_request()
    if not task.votes:
        return
    cause = (
        f"{task.name}: a sweep scores each reply by itself, so it cannot measure the "
        + " or the ".join(f"filter {name}, which needs {replies} replies" for name, replies in task.votes.items())
        + ". To measure that, run lm_eval once for each budget."
    )
    if task.only_votes and not goes_on:
        raise TokenBudgetError(cause)
    logger.warning("%s", cause)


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
