"""An lm-eval model's engine and vocabulary: turns lm-eval's requests into jobs and runs them."""

import json
from collections import Counter
from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.thinking.drafts import ThoughtState
from tokenbudget.thinking.engine import Engine
from tokenbudget.thinking.job import Job
from tokenbudget.thinking.reply import Reply
from tokenbudget.thinking.scheduler import run_jobs
from tokenbudget.thinking.settings import Settings, derive_seed, parse_settings
from tokenbudget.thinking.timing import time_jobs
from tokenbudget.thinking.vocabulary import Vocabulary

# lm-eval's --seed, which it does not pass on to the model.
harness_seed: ContextVar[int] = ContextVar("harness_seed", default=0)


def doc_hash(doc: Mapping[str, Any]) -> str:
    """As in lm-eval's sample rows. Unlike the prompt, it does not change with a template that states the date."""
    from lm_eval.utils import handle_non_serializable, hash_string

    digest: str = hash_string(json.dumps(doc, indent=2, default=handle_non_serializable, ensure_ascii=False))
    return digest


def vocabulary_for(tokenizer: Any, model_args: Mapping[str, Any], end_of_turn: frozenset[int]) -> Vocabulary:
    if getattr(tokenizer, "IS_MISTRAL_TOKENIZER", False):
        raise TokenBudgetError(
            "Mistral's own tokenizer would read the chat template's control tokens as plain text. "
            "Add tokenizer_mode=hf to model_args."
        )
    start, end = (
        tokenizer.decode([marker]) if isinstance(marker := model_args.get(key), int) else marker
        for key in ("think_start_token", "think_end_token")
    )
    return Vocabulary(tokenizer, (end_of_turn | {tokenizer.eos_token_id}) - {None}, start, end)


class Thinker:
    def __init__(self, lm: Any, engine: Engine, model_args: Mapping[str, Any]) -> None:
        self.lm = lm
        self.engine = engine
        self.model_args = model_args
        self.vocabulary = vocabulary_for(lm.tokenizer, model_args, engine.end_of_turn)

    def run_seed(self, settings: Settings) -> int:
        """Changing any one of the three places that take a seed gives another run."""
        others = (self.model_args.get("seed"), settings.seed)
        return harness_seed.get() if others == (None, None) else derive_seed(harness_seed.get(), *others)

    def job(
        self, request: Any, settings: Settings, budgets: tuple[int, ...], repeat: int, state: ThoughtState | None = None
    ) -> Job:
        context = request.args[0]
        prompt = self.vocabulary.open_thought(context, self.lm.tok_encode)
        seed = derive_seed(self.run_seed(settings), doc_hash(request.doc) if request.doc else context, repeat)
        job = Job(self.vocabulary, settings, prompt, budgets, seed, state or ThoughtState())
        job.check_fits(self.engine.context_length, f"Question {request.doc_id} of {request.task_name}")
        return job

    def generate(self, requests: list[Any], disable_tqdm: bool = False) -> list[Reply]:
        jobs, timed = [], []
        repeats: Counter[int] = Counter()  # lm-eval repeats a request by passing the same object again
        timed_in: Counter[str] = Counter()
        for request in requests:
            settings = parse_settings(request.args[1])
            jobs.append(self.job(request, settings, (settings.thinking_budget,), repeats[id(request)]))
            if not repeats[id(request)] and timed_in[request.task_name] < settings.latency_questions:
                timed_in[request.task_name] += 1
                timed.append(jobs[-1])
            repeats[id(request)] += 1
        with tqdm(total=len(jobs), desc="Thinking under a budget", disable=disable_tqdm or self.lm.rank != 0) as bar:
            for _ in time_jobs(self.engine, timed):
                bar.update()
            alone = set(timed)
            for _ in run_jobs(self.engine, (job for job in jobs if job not in alone)):
                bar.update()
        return [job.reply(job.budgets[0], timed=job in alone) for job in jobs]
