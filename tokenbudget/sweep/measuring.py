"""What one shard asks of the engine: answers and timings, each saved as it finishes."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from datetime import datetime
from functools import partial
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.provenance import without_neutral_penalties
from tokenbudget.harness.records import model_record, reply_fields, settings_record, timing_record
from tokenbudget.harness.thinker import Thinker, doc_hash
from tokenbudget.sweep.journal import Record
from tokenbudget.sweep.shards import Shard
from tokenbudget.thinking.drafts import ThoughtState
from tokenbudget.thinking.engine import Engine
from tokenbudget.thinking.job import Job
from tokenbudget.thinking.scheduler import run_jobs
from tokenbudget.thinking.template import pinned_clock

Advance = Callable[[int], object]


class ShardMeasurer:
    def __init__(self, shard: Shard, thinker: Thinker, date: datetime) -> None:
        self.shard = shard
        self._chat_template = partial(thinker.chat_template, **pinned_clock(date))
        self.thinker = thinker

    def _request(self, doc_id: int) -> Any:
        return self.shard.task.request(doc_id, self._chat_template)

    def job(self, doc_id: int, budgets: tuple[int, ...]) -> Job:
        return self.thinker.job(self._request(doc_id), self.shard.settings, budgets, repeat=0)

    def check_fits(self) -> None:
        for doc_id in self.shard.doc_ids:
            self.job(doc_id, self.shard.budgets)

    def save_header(self) -> None:
        settings = self.shard.settings
        unset = {"thinking_budget", "latency_questions"}
        unset |= {key for key in ("gen_prefix", "as_served") if not getattr(settings, key)}
        header = {
            "model": model_record(self.thinker, settings),
            "model_args": {
                key: value for key, value in self.thinker.model_args.items() if key not in ("token", "hf_token")
            },
            "settings": settings_record(settings) | {"grader_version": self.shard.task.grader_version},
            "gen_kwargs": without_neutral_penalties(settings.model_dump(exclude=unset, exclude_none=True)),
            "task_config": self.shard.task.config(),
        }
        self.shard.journal.save("header", header)

    def resume(self, unit: tuple[int, int], budgets: tuple[int, ...]) -> tuple[Job, Any, int, Record]:
        """The job, and what else `save` takes."""
        request, repeat = self._request(unit[0]), unit[1]
        answers, state = self._earlier_work(request, repeat)
        return self.thinker.job(request, self.shard.settings, budgets, repeat, state), request, repeat, answers

    def tokens_to_add(self, unit: tuple[int, int], budgets: tuple[int, ...]) -> int:
        """The most tokens that these budgets can still take, given what is stored of the thought."""
        thought = (self.shard.journal.read_unit(*unit) or [{}, {"ids": [], "closed": False}])[1]
        already_thought = max(budgets) if thought["closed"] else min(max(budgets), len(thought["ids"]))
        return self.shard.tokens(budgets) - already_thought

    def _earlier_work(self, request: Any, repeat: int) -> tuple[Record, ThoughtState | None]:
        """New budgets branch from the stored thought, or carry it on."""
        if (unit := self.shard.journal.read_unit(request.doc_id, repeat)) is None:
            return {}, None
        if unit[0]["question"]["doc_hash"] != doc_hash(request.doc):
            raise TokenBudgetError(
                f"Question {request.doc_id} of {request.task_name} has changed since {self.shard.folder} was "
                "measured. Choose another output."
            )
        return unit[0]["answers"], ThoughtState(**{key: value for key, value in unit[1].items() if key != "thought"})

    def save(self, job: Job, request: Any, repeat: int, answers: Record) -> None:
        text = job.vocabulary.decode(job.state.ids)
        for budget in job.budgets:
            reply = job.reply(budget)
            fields = reply_fields([reply])
            cut = fields.pop("thought")  # it may end inside a character, which the pointer then leaves out
            fields["thought_ref"] = {"characters": len(cut if text.startswith(cut) else cut.rstrip("\ufffd"))}
            answers[str(budget)] = [scored | fields for scored in self.shard.task.score(request, reply)]
        task = self.shard.task
        unit = {
            "question": task.describe(request),
            "repeat": repeat,
            "grader_version": task.grader_version,
            "answers": answers,
        }
        self.shard.journal.save_unit(unit, {"thought": text} | asdict(job.state))

    def time(self, doc_id: int, budgets: tuple[int, ...]) -> None:
        if self.shard.journal.header() is None:
            self.save_header()
        (job,) = self.thinker.time([self.job(doc_id, budgets)])
        timings = {budget: timing_record(doc_id, job.reply(budget, timed=True), self.thinker) for budget in budgets}
        self.shard.journal.add_timings(doc_id, timings)


Unit = tuple[ShardMeasurer, tuple[int, int], tuple[int, ...]]  # a question and repeat, and the budgets that it lacks


def answer(engine: Engine, units: Iterable[Unit], advance: Advance) -> None:
    in_flight: dict[Job, tuple[ShardMeasurer, tuple[Job, Any, int, Record]]] = {}

    def jobs() -> Iterator[Job]:
        for measurer, unit, budgets in units:
            resumed = measurer.resume(unit, budgets)
            in_flight[resumed[0]] = measurer, resumed
            yield resumed[0]

    for job in run_jobs(engine, jobs()):
        measurer, resumed = in_flight.pop(job)
        measurer.save(*resumed)
        advance(measurer.shard.tokens(job.budgets))
