"""What one shard asks of the engine: answers and timings, each saved as it finishes."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from tokenbudget.basics.model_args import without_neutral_penalties
from tokenbudget.harness.records import (
    model_record,
    plain_args,
    reply_fields,
    resolved_record,
    settings_record,
    timing_record,
)
from tokenbudget.harness.thinker import Thinker
from tokenbudget.sweep.inventory import StoredUnit
from tokenbudget.sweep.journal import Record
from tokenbudget.sweep.manifest import Manifest
from tokenbudget.sweep.shards import Shard, Turn
from tokenbudget.sweep.verdicts import graded_by, read_unit
from tokenbudget.thinking.drafts import ThoughtState
from tokenbudget.thinking.engine import Engine
from tokenbudget.thinking.job import Job
from tokenbudget.thinking.meter import Meter, expected_tokens
from tokenbudget.thinking.scheduler import run_jobs
from tokenbudget.thinking.template import pinned_clock


@dataclass(frozen=True)
class Work:
    """One repeat of one question, with the budgets that it lacks."""

    shard: Shard
    turn: Turn
    budgets: tuple[int, ...]
    stored: StoredUnit | None  # new budgets branch from the stored thought, or carry it on

    @property
    def already_thought(self) -> int:
        if self.stored is None:
            return 0
        return max(self.budgets) if self.stored.is_closed else min(max(self.budgets), self.stored.thought_tokens)

    @property
    def most_tokens(self) -> int:
        return self.shard.tokens(self.budgets) - self.already_thought

    @property
    def expected_tokens(self) -> int:
        return expected_tokens(self.shard.settings, self.budgets, self.already_thought)


def work_of(shard: Shard) -> list[Work]:
    missing, stored = shard.missing_answers(), shard.stored()
    return [Work(shard, turn, budgets, stored.get(turn)) for turn, budgets in missing.items()]


class ShardMeasurer:
    def __init__(self, shard: Shard, thinker: Thinker, manifest: Manifest, check_folder: Callable[[], None]) -> None:
        self.shard, self.thinker = shard, thinker
        self._date, self._conditions = manifest.date, manifest.tasks[shard.task.name].conditions
        self._check_folder, self._began_earlier = check_folder, manifest.began_earlier

    def _new_state(self) -> ThoughtState | None:
        """An earlier version opened every thought for the model, and its sweeps go on like that."""
        return ThoughtState() if self._began_earlier else None

    def _request(self, doc_id: int) -> Any:
        return self.shard.task.request(
            doc_id, self.thinker.template_for(self.shard.settings, **pinned_clock(self._date))
        )

    def _check_before_saving(self) -> None:
        self.thinker.check_same_model()
        self._check_folder()

    def job(self, doc_id: int, budgets: tuple[int, ...]) -> Job:
        return self.thinker.job(self._request(doc_id), self.shard.settings, budgets, 0, self._new_state())

    def check_fits(self) -> None:
        for doc_id in self.shard.doc_ids:
            self.job(doc_id, self.shard.budgets)

    def save_header(self) -> None:
        settings = self.shard.settings
        unset = {"thinking_budget", "latency_questions"}
        unset |= {
            key
            for key in ("gen_prefix", "as_served", "stop_at_answer", "closing_text", "bare_close", "thinking_off")
            if not getattr(settings, key)
        }
        unset |= {"bare_close"} if self._began_earlier else set()  # so that its earlier rows stay as they are
        warnings = self.thinker.check_prompts(list(map(self._request, self.shard.doc_ids)), settings)
        header = {
            "model": model_record(self.thinker, settings) | {"template_date": self._date.date().isoformat()},
            "model_args": plain_args(self.thinker.model_args),
            "settings": settings_record(settings) | resolved_record(self.thinker, settings) | {"warnings": warnings},
            "gen_kwargs": without_neutral_penalties(settings.model_dump(exclude=unset, exclude_none=True)),
            "task_config": self.shard.task.config(),
        }
        self._check_before_saving()
        self.shard.journal.save("header", header)

    def start(self, work: Work) -> tuple[Job, Callable[[], None]]:
        """The job, and what saves it once it is done."""
        task, (doc_id, repeat) = self.shard.task, work.turn
        state: ThoughtState | None
        if work.stored:
            unit, thought, request = read_unit(task, doc_id, work.stored)
            state = ThoughtState(**{key: value for key, value in thought.items() if key != "thought"})
        else:
            request, state = self._request(doc_id), self._new_state()
            unit = {"question": task.describe(request), "repeat": repeat, "seeded_by": task.doc_hash(doc_id)}
            unit |= {"examples": task.examples_hash(doc_id), "answers": {}} | graded_by(task)
        job = self.thinker.job(request, self.shard.settings, work.budgets, repeat, state, unit["seeded_by"])
        return job, lambda: self.save(job, request, unit, work.stored.path if work.stored else None)

    def save(self, job: Job, request: Any, unit: Record, path: Path | None) -> None:
        text = job.vocabulary.decode(job.state.ids)
        for budget in job.budgets:
            reply = job.reply(budget)
            fields = reply_fields([reply])
            cut = fields.pop("thought")  # it may end inside a character, which the pointer then leaves out
            fields["thought_ref"] = {"characters": len(cut if text.startswith(cut) else cut.rstrip("\ufffd"))}
            unit["answers"][str(budget)] = [scored | fields for scored in self.shard.task.score(request, reply)]
        self._check_before_saving()
        labelled = unit | {"conditions": self._conditions.known()}
        self.shard.journal.save_unit(labelled, {"thought": text} | asdict(job.state), path)

    def time(self, doc_id: int, budgets: tuple[int, ...], meter: Meter) -> None:
        if self.shard.journal.header() is None:
            self.save_header()
        job, key = meter.watch(self.job(doc_id, budgets)), self.shard.task.key(doc_id)
        (timed,) = self.thinker.time([job])
        meter.finish(job)
        timings = {each: timing_record(doc_id, key, timed.reply(each, timed=True), self.thinker) for each in budgets}
        self._check_before_saving()
        self.shard.inventory.add_timings(key, timings, self.shard.journal, self._conditions)


def answer(engine: Engine, work: Iterable[tuple[ShardMeasurer, Work]], meter: Meter) -> None:
    saves: dict[Job, Callable[[], None]] = {}

    def jobs() -> Iterator[Job]:
        for measurer, each in work:
            job, saves[job] = measurer.start(each)
            yield meter.watch(job)

    for job in run_jobs(engine, jobs()):
        saves.pop(job)()
        meter.finish(job)
