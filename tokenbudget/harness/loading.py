"""lm-eval's tasks and models, used one question at a time by sweeps and replays."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from tokenbudget.basics.agreement import scores_by_agreement
from tokenbudget.basics.bundled import TASK_FILES
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.hashing import short_hash
from tokenbudget.basics.validation import suggest
from tokenbudget.chats.rendering import CHAT
from tokenbudget.engines.extras import SERVER_ENGINE, require_engine
from tokenbudget.engines.failures import check_driver, explained_start
from tokenbudget.grading import is_same_answer
from tokenbudget.harness.enforcement import check_model_args, thinker_of
from tokenbudget.harness.evaluation import task_settings
from tokenbudget.harness.prompts import with_gen_prefix
from tokenbudget.harness.question_keys import gold_hash, question_key
from tokenbudget.harness.records import grader_version
from tokenbudget.harness.thinker import Thinker, doc_hash
from tokenbudget.thinking.settings import Settings, derive_seed


class HarnessTask:
    def __init__(self, name: str, task: Any) -> None:
        self.name = name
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

    def config(self) -> dict[str, Any]:
        return self._config

    @cached_property
    def _config(self) -> dict[str, Any]:
        config: dict[str, Any] = json.loads(json.dumps(self._task.dump_config(), default=str))
        return config

    def scoring(self) -> str:
        """A hash of how replies are scored. Ours go by their version, and so outlive an added metric."""
        config = self.config()
        keys = ("filter_list", "metric_list", "process_results") if not self._is_ours else ()
        described = {key: config.get(key) for key in ("doc_to_target", *keys)}
        described |= {key: config.get("metadata", {}).get(key) for key in ("grader", "version")}
        described |= {"score": "agreement"} if self.by_agreement else {}
        return doc_hash({"scoring": re.sub(r" at 0x\w+", "", json.dumps(described))})[:16]

    @property
    def grader_version(self) -> int | None:
        return grader_version(self._task)

    @property
    def by_agreement(self) -> bool:
        return self._is_ours and scores_by_agreement(self._task.config.metadata)

    def answer_in(self, doc: dict[str, Any], response: str) -> str | None:
        answer: str | None = self._task.answer_in(doc, response)
        return answer

    def is_same_answer(self, doc: dict[str, Any], first: str, second: str) -> bool:
        return is_same_answer(self._task.config.metadata["grader"], first, second, options=doc.get("options") or ())

    def regraded(self, request: Any, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """The rows that `score` gave for a reply, with today's verdicts."""
        if self._is_ours:
            return [row | self._task.verdicts(request.doc, row["resps"][0]) for row in rows]
        counts = {key: value for key, value in rows[0].items() if key not in rows[0]["metrics"]}
        return [counts | scored for scored in self.score(request, rows[0]["resps"][0][0])]

    def check_averages(self) -> None:
        if others := [name for name, combine in self._task.aggregation().items() if combine.__name__ != "mean"]:
            raise TokenBudgetError(f"A sweep needs metrics that are means, and {self.name} has {', '.join(others)}.")

    @property
    def _is_ours(self) -> bool:
        return hasattr(self._task, "NEEDS_BUDGET")

    @property
    def adds_an_instruction(self) -> bool:
        return self._is_ours and bool(self._task.adds_an_instruction)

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
        context = self._task.fewshot_context(doc, self._task.config.num_fewshot or 0, fewshot_as_multiturn=True, **chat)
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
        """The fields that depend on the reply, once for each of the task's filters."""
        answered = replace(request, resps=[reply], filtered_resps={})
        for pipeline in self._task._filters:
            pipeline.apply([answered])
        rows = []
        for name, filtered in answered.filtered_resps.items():
            metrics = {key: float(value) for key, value in self._task.process_results(request.doc, [filtered]).items()}
            rows.append(
                {"resps": [[reply]], "filtered_resps": [filtered], "filter": name, "metrics": list(metrics)} | metrics
            )
        return rows

    def is_correct(self, doc_id: int, response: str) -> float:
        """Scores a response that no engine of ours produced."""
        if self._is_ours:
            return float(self._task.grade(self._docs[doc_id], response).correct)
        row = self.score(self.request(doc_id, lambda chat, **options: ""), response)[0]
        return float(row[row["metrics"][0]])


def load_tasks(names: Sequence[str], include_path: Path | None = None) -> list[HarnessTask]:
    """Groups are expanded, and "budget_" may be left off."""
    from lm_eval.tasks import TaskManager

    if include_path and not include_path.is_dir():
        raise TokenBudgetError(f"The include path {include_path} is not a folder.")
    paths = [TASK_FILES, *filter(None, [include_path])]
    for with_stock_tasks in (False, True):  # indexing lm-eval's own takes seconds
        manager = TaskManager(include_path=paths, include_defaults=with_stock_tasks)
        known = manager.task_index
        found = [next((each for each in (f"budget_{name}", name) if each in known), None) for name in names]
        if all(found):
            return [HarnessTask(name, task) for name, task in manager.load(list(dict.fromkeys(found)))["tasks"].items()]
    unknown = names[found.index(None)]
    ours = [name for name in known if name.startswith("budget") and "demo" not in name]
    raise TokenBudgetError(
        f"No task {unknown!r}; {suggest(unknown, ours)}\nA task of your own needs its folder as the include path."
    )


def load_thinker(engine: str, model_args: Mapping[str, Any]) -> Thinker:
    require_engine(engine)
    check_model_args(dict(model_args), engine)
    if engine == SERVER_ENGINE:
        from tokenbudget.harness.server_model import BudgetServer

        return thinker_of(BudgetServer(**{**model_args, "tokenizer_backend": None}))  # the thinker loads its own
    try:
        if engine == "vllm":
            with explained_start():
                from tokenbudget.harness.vllm_model import BudgetVLLM

            pinned = None if "tokenizer" in model_args else model_args.get("revision")
            return thinker_of(BudgetVLLM(**{"tokenizer_revision": pinned, **model_args}))
        from tokenbudget.harness.hf_model import BudgetHF

        if str(model_args.get("device", "cuda")).startswith("cuda"):
            check_driver()  # or lm-eval would quietly take the CPU
        return thinker_of(BudgetHF(**{"device": "cuda:0", **model_args}))  # without a GPU, lm-eval takes the CPU
    except (OSError, TypeError, ValueError) as error:
        raise TokenBudgetError(f"Cannot load {model_args['pretrained']} with these model_args: {error}") from error
