"""An lm-eval task, asked one question at a time by sweeps and replays."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import cache, cached_property
from typing import Any

from tokenbudget.basics.agreement import scores_by_agreement
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.hashing import short_hash
from tokenbudget.basics.task_groups import TaskGroup
from tokenbudget.basics.votes import replies_needed
from tokenbudget.chats.rendering import CHAT
from tokenbudget.grading import is_same_answer
from tokenbudget.harness.evaluation import allowance_of_the_model, task_settings
from tokenbudget.harness.examples import kept_out_of_its_examples
from tokenbudget.harness.prompts import refuse_own_request, with_gen_prefix
from tokenbudget.harness.question_keys import gold_hash, question_key
from tokenbudget.harness.records import answer_read, grader_version
from tokenbudget.harness.thinker import doc_hash
from tokenbudget.thinking.reply import ReplayedReply, Reply, ReplyStats
from tokenbudget.thinking.settings import Settings, derive_seed


class HarnessTask:
    """Its own filters and metrics score it."""

    _SCORING_KEYS: tuple[str, ...] = ("doc_to_target", "filter_list", "metric_list", "process_results")

    def __init__(self, name: str, task: Any, groups: Sequence[TaskGroup] = ()) -> None:
        self.name = name
        self.groups = groups  # those that it was loaded as a part of
        self.scoring_warning: str | None = None  # set once `is_correct` could not score as a sweep does
        self._task = task
        self._docs = task.eval_docs
        self.doc_ids = list(range(len(self._docs)))  # in the order in which a sample takes them
        if not (task.config.metadata or {}).get("questions"):  # ours come shuffled
            self.doc_ids.sort(key=lambda doc_id: derive_seed(name, doc_id))
        self.key = cache(lambda doc_id: self.key_of(self._docs[doc_id]))
        self.doc_hash = cache(lambda doc_id: doc_hash(self._docs[doc_id]))
        self.gold_hash = cache(lambda doc_id: gold_hash(task, self._docs[doc_id]))
        # Examples are part of the prompt, and change with the rows that they are drawn from.
        self.examples_hash = cache(lambda doc_id: short_hash(self.body(doc_id)) if task.config.num_fewshot else None)

    def key_of(self, doc: dict[str, Any]) -> str:
        return question_key(self._task, doc)

    def sample(self, size: int) -> list[int]:
        """The first `size` different questions, each as its first copy."""
        firsts: dict[str, int] = {}
        for doc_id in self.doc_ids:
            if len(firsts) == size:
                break
            firsts.setdefault(self.key(doc_id), doc_id)
        return list(firsts.values())

    def settings(self, gen_kwargs: Mapping[str, Any]) -> Settings:
        return task_settings(self.name, self._task, **gen_kwargs, thinking_budget=0)

    def allowance_of_the_model(self, model_args: Mapping[str, Any], gen_kwargs: Mapping[str, Any]) -> dict[str, Any]:
        return allowance_of_the_model(self.name, self._task, model_args, gen_kwargs)

    def config(self) -> dict[str, Any]:
        return self._config

    @cached_property
    def _config(self) -> dict[str, Any]:
        config: dict[str, Any] = json.loads(json.dumps(self._task.dump_config(), default=str))
        return config

    def scoring(self) -> str:
        """A hash of how replies are scored."""
        config = self.config()
        described = {key: config.get(key) for key in self._SCORING_KEYS}
        described |= {key: config.get("metadata", {}).get(key) for key in ("grader", "version")}
        described |= {"score": "agreement"} if self.by_agreement else {}
        return doc_hash({"scoring": re.sub(r" at 0x\w+", "", json.dumps(described))})[:16]

    @property
    def grader_version(self) -> int | None:
        return grader_version(self._task)

    @property
    def by_agreement(self) -> bool:
        return False

    def is_same_answer(self, doc: dict[str, Any], first: str, second: str) -> bool:
        return is_same_answer(self._task.config.metadata["grader"], first, second, options=doc.get("options") or ())

    def regraded(self, request: Any, rows: list[dict[str, Any]], thought: str) -> list[dict[str, Any]]:
        """The rows that `score` gave for a reply, with today's verdicts. `thought` is the whole one."""
        counts = {key: value for key, value in rows[0].items() if key not in rows[0]["metrics"]}
        return [counts | scored for scored in self.score(request, rows[0]["resps"][0][0])]

    def check_averages(self) -> None:
        if others := [name for name, combine in self._task.aggregation().items() if combine.__name__ != "mean"]:
            raise TokenBudgetError(f"A sweep needs metrics that are means, and {self.name} has {', '.join(others)}.")

    def check_request(self) -> None:
        """A sweep generates with the task's configuration, so the task's requests must say the same."""
        request = self.request(self.doc_ids[0], lambda chat, **options: "")
        if request.request_type != "generate_until":
            raise TokenBudgetError(f"{self.name} is not a generative task, so it cannot think under a budget.")
        configured = self._task.config.generation_kwargs
        if any(
            request.args[1].get(key) != configured.get(key) for key in {*request.args[1], *configured} - {"gen_prefix"}
        ):
            refuse_own_request(self.name, request)

    @cached_property
    def votes(self) -> dict[str, int]:
        """The filters that need several replies for one score, and how many."""
        needed = {
            pipeline.name: max(replies_needed(self.config(), f"{name},{pipeline.name}") for name in self._metric_names)
            for pipeline in self._task._filters
        }
        return {name: replies for name, replies in needed.items() if replies > 1}

    @property
    def only_votes(self) -> bool:
        return len(self.votes) == len(self._task._filters)

    @property
    def _filters(self) -> list[Any]:
        """Those that score one reply. If there is none, a sweep that version 0.4 began goes on with votes of one."""
        return [each for each in self._task._filters if each.name not in self.votes or self.only_votes]

    @property
    def executes_replies(self) -> bool:
        return bool(getattr(self._task, "UNSAFE_CODE", False))

    @property
    def adds_an_instruction(self) -> bool:
        return False

    def body(self, doc_id: int) -> dict[str, Any]:
        """The question as the fields of a chat request."""
        doc = self._docs[doc_id]
        return dict(json.loads(doc[CHAT])) if CHAT in doc else {"messages": self.messages(doc_id)}

    def messages(self, doc_id: int) -> list[dict[str, str]]:
        return list(json.loads(self.request(doc_id, lambda chat, **options: json.dumps(chat)).args[0]))

    def request(self, doc_id: int, chat_template: Callable[..., str]) -> Any:
        doc = self._docs[doc_id]
        self._task.set_fewshot_seed(doc_id)  # so that a question's examples do not depend on what ran before it
        chat = {"apply_chat_template": True, "chat_template": chat_template}
        with kept_out_of_its_examples(self._task, doc):
            shots = self._task.config.num_fewshot or 0
            context = self._task.fewshot_context(doc, shots, fewshot_as_multiturn=True, **chat)
        request = self._task.construct_requests(doc=doc, ctx=context, metadata=(self.name, doc_id, 1), **chat)
        return with_gen_prefix(self._task, request[0] if isinstance(request, list) else request)

    def describe(self, request: Any) -> dict[str, Any]:
        """The fields of a sample row that depend on the question alone."""
        from lm_eval.utils import handle_non_serializable, hash_string

        target = str(self._task.doc_to_target(request.doc))
        return {
            "doc_id": request.doc_id,
            "question_key": self.key(request.doc_id),
            "doc": json.loads(json.dumps(request.doc, default=handle_non_serializable)),
            "target": target,
            "prompt": request.args[0],
            "doc_hash": doc_hash(request.doc),
            "prompt_hash": hash_string(request.args[0]),
            "target_hash": hash_string(target),
        }

    def score(self, request: Any, reply: str) -> list[dict[str, Any]]:
        """The fields that depend on the reply, once for each filter that scores a single reply."""
        answered = replace(request, resps=[reply], filtered_resps={})
        for pipeline in self._filters:
            pipeline.apply([answered])
        rows = []
        for name, filtered in answered.filtered_resps.items():
            metrics = {key: float(value) for key, value in self._task.process_results(request.doc, [filtered]).items()}
            answer = answer_read(self._task, request.doc, filtered)
            row = {"resps": [[reply]], "filtered_resps": [filtered], "filter": name, "metrics": list(metrics)}
            rows.append(row | metrics | {"answer": answer[0] if isinstance(answer, list) and answer else answer})
        return rows

    def is_correct(self, doc_id: int, response: str, metric: str | None = None) -> float:
        """Scores a response that no engine of ours produced, by "metric,filter" or else by the task's first."""
        rows = self.score(self.request(doc_id, lambda chat, **options: ""), response)
        scores = {f"{name},{row['filter']}": float(row[name]) for row in rows for name in row["metrics"]}
        if metric and metric not in scores:
            raise TokenBudgetError(f"The plan was fitted to {metric}, and {self.name} has {' and '.join(scores)}.")
        return scores[metric or next(iter(scores))]

    @property
    def metrics(self) -> list[str]:
        """The "metric,filter" keys of the scores that one reply gets."""
        return [f"{name},{pipeline.name}" for pipeline in self._filters for name in self._metric_names]

    @property
    def _metric_names(self) -> list[str]:
        """lm-eval's pass_at_k functions report a score for each k, under names of their own."""
        names, options = [], getattr(self._task, "_metric_fn_kwargs", {})
        for name in self._task.aggregation():
            sizes = options.get(name, {}).get("k", [1]) if name.startswith("pass_at") else None
            names += [name] if sizes is None else [f"pass@{k}" for k in (sizes if isinstance(sizes, list) else [sizes])]
        return names or [""]

    def may_have_metric(self, wanted: str) -> bool:
        """`wanted` is a metric, a filter, or both. A metric that is a function may report any name."""
        if any(wanted in (metric, *metric.split(",")) for metric in self.metrics):
            return True
        has_functions = any(callable(each["metric"]) for each in self._task.config.metric_list or ())
        return has_functions and wanted.partition(",")[2] in ("", *(pipeline.name for pipeline in self._filters))


class GradedTask(HarnessTask):
    """A `BudgetTask`, which our grader scores."""

    _SCORING_KEYS = ("doc_to_target",)  # the grader has a version, so stored scores outlive an added metric

    @property
    def by_agreement(self) -> bool:
        return scores_by_agreement(self._task.config.metadata)

    @property
    def adds_an_instruction(self) -> bool:
        return bool(self._task.adds_an_instruction)

    @property
    def _metric_names(self) -> list[str]:
        return ["acc"]

    def regraded(self, request: Any, rows: list[dict[str, Any]], thought: str) -> list[dict[str, Any]]:
        """Through `process_results`, which a subclass may override. It expects a reply with its stats."""
        row = rows[0]
        stats: dict[str, Any] = {field.name: row.get(field.name) for field in fields(ReplyStats)}
        stats["thought"] = thought[: row["thought_ref"]["characters"]]
        reply = Reply(row["resps"][0][0])
        reply.stats = ReplyStats(**stats)
        scores = self._task.process_results(request.doc, [reply])
        verdicts = {name: float(score) for name, score in scores.items() if name not in stats}
        return [row | verdicts | {"answer": answer_read(self._task, request.doc, reply)}]

    def is_correct(self, doc_id: int, response: str, metric: str | None = None) -> float:
        """Through `process_results`, which a subclass may override."""
        doc, name = self._docs[doc_id], metric.partition(",")[0] if metric else "acc"
        try:
            return float(self._task.process_results(doc, [ReplayedReply(response)])[name])
        except (AttributeError, KeyError):
            self.scoring_warning = (
                f"The process_results of {self.name} needs more than an answer's text, which is all that a replay has. "
                "Its grader scored the replay instead, so the accuracy may not be comparable with the plan's."
            )
            return float(self._task.grade(doc, response).correct)


def harness_task(name: str, task: Any, groups: Sequence[TaskGroup] = ()) -> HarnessTask:
    return (GradedTask if hasattr(task, "NEEDS_BUDGET") else HarnessTask)(name, task, groups)
