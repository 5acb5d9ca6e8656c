"""A sweep against stock lm-eval with vLLM's own thinking_token_budget, on one real engine with SmolLM2."""

import argparse
import contextlib
import functools
import json
import tempfile
from collections import Counter
from pathlib import Path
from unittest import mock

import psutil

from benchmarks import timed, verdict
from tests.support.engines import SMOLLM2, VLLM_ARGS
from tokenbudget.thinking.drafts import Answer

EVEN, DOUBLING = tuple(range(0, 513, 32)), (0, 32, 64, 128, 256, 512)
ANSWER_TOKENS, ONE_BUDGET, TIMED_QUESTIONS = 8, 256, 4
GEN_KWARGS = {"temperature": 0.0, "max_gen_toks": ANSWER_TOKENS, "answer_prefix": ""}


def accept_any_token(answer, token):
    answer.ids.append(token)
    return True


class Contest:
    def __init__(self, questions):
        from lm_eval.tasks import TaskManager

        from tokenbudget.harness.loading import load_thinker

        markers = {"reasoning_start_str": "<think>", "reasoning_end_str": "</think>"}
        self.model_args = {"pretrained": str(SMOLLM2)} | VLLM_ARGS
        seconds, self.thinker = timed(lambda: load_thinker("vllm", self.model_args | {"reasoning_config": markers}))
        print(f"engine start-up: {seconds:.0f} s, left out below; the peer would pay it once per budget")
        self.lm, self.questions, self.manager = self.thinker.lm, questions, TaskManager()

    @contextlib.contextmanager
    def never_ending(self):
        """Our side of the peer's ignore_eos, so that both generate the same number of tokens."""
        with (
            mock.patch.multiple(self.thinker.vocabulary, end_of_turn=frozenset(), end_of_thought=frozenset()),
            mock.patch.object(Answer, "accept", accept_any_token),
        ):
            yield

    def _evaluate(self, task, gen_kwargs):
        from lm_eval import simple_evaluate

        self.lm.model.reset_prefix_cache()  # as in a process of its own
        options = {"apply_chat_template": True, "limit": self.questions, "bootstrap_iters": 0}
        return timed(
            lambda: simple_evaluate(self.lm, tasks=[task], gen_kwargs=gen_kwargs, task_manager=self.manager, **options)
        )

    def peer(self, budget):
        from lm_eval.api.task import ConfigurableTask

        ours = self.manager.load("budget_gsm8k")["tasks"]["budget_gsm8k"]
        config = {
            "task": "peer",
            "custom_dataset": lambda **_: ours.dataset,
            "test_split": "test",
            "doc_to_target": "target",
        }
        task = ConfigurableTask(
            config=config | {"doc_to_text": ours.config.doc_to_text, "generation_kwargs": {"until": []}}
        )
        close, outputs = self.thinker.vocabulary.encode("</think>"), []
        template, generate = self.lm.apply_chat_template, self.lm._model_generate

        def recording(*arguments, **options):
            for parameters in options["sampling_params"]:
                parameters.stop = []  # lm-eval adds the end of the turn as a stop string
            outputs.extend(generated := generate(*arguments, **options))
            return generated

        with mock.patch.multiple(
            self.lm, apply_chat_template=lambda *a, **k: template(*a, **k) + "<think>\n", _model_generate=recording
        ):
            # After an opening marker of three tokens in the prompt, vLLM thinks one token past any cap above 1.
            cap = max(budget - 1, 0)
            allowance = {"thinking_token_budget": cap, "max_gen_toks": budget + len(close) + ANSWER_TOKENS}
            seconds, _ = self._evaluate(task, allowance | {"temperature": 0.0, "ignore_eos": True})
        for output in outputs:
            ids = list(output.outputs[0].token_ids)
            assert len(ids) == budget + len(close) + ANSWER_TOKENS
            assert any(ids[start : start + len(close)] == close for start in range(budget + 1))
        assert len(outputs) == self.questions
        print(f"peer, budget {budget}: {seconds:.1f} s", flush=True)
        return seconds

    def one_budget(self, budget):
        seconds, results = self._evaluate(
            "budget_gsm8k", GEN_KWARGS | {"thinking_budget": budget, "latency_questions": 0}
        )
        return seconds, results["samples"]["budget_gsm8k"]

    def sweep(self, budgets, questions):
        from tokenbudget.sweep.config import Config
        from tokenbudget.sweep.runner import run_sweep

        self.lm.model.reset_prefix_cache()
        with tempfile.TemporaryDirectory() as folder, self.never_ending():
            grid = {"budgets": budgets, "questions": questions, "repeats": 1, "latency_questions": 0}
            config = Config(
                model_args=self.model_args, tasks=["budget_gsm8k"], gen_kwargs=GEN_KWARGS, output=folder, **grid
            )
            seconds, _ = timed(lambda: run_sweep(config, thinker=self.thinker))
            rows = [
                json.loads(line) for path in Path(folder).rglob("samples_*") for line in path.read_text().splitlines()
            ]
        assert len(rows) == questions * len(budgets)
        assert all((row["thinking_tokens"], row["answer_tokens"]) == (row["budget"], ANSWER_TOKENS) for row in rows)
        return seconds


def speed(bench):
    peer = functools.cache(bench.peer)
    for name, grid in (("doubling grid", DOUBLING), ("0 to 512 by 32", EVEN)):
        ours, theirs = bench.sweep(grid, bench.questions), sum(map(peer, grid))
        allowed = sum(budget + ANSWER_TOKENS for budget in grid) / (max(grid) + len(grid) * ANSWER_TOKENS)
        figures = (
            f"{theirs / ours:.2f}× ({ours:.0f} s against {theirs:.0f} s), "
            f"{theirs / ours / allowed:.0%} of the {allowed:.2f}× in tokens"
        )
        verdict(
            name,
            figures,
            "85% of the token ratio" + ", and 6×" * (grid == EVEN),
            theirs / ours >= max(0.85 * allowed, 6 * (grid == EVEN)),
        )


def one_budget(bench):
    with bench.never_ending():
        pairs = [(bench.one_budget(ONE_BUDGET), bench.peer(ONE_BUDGET)) for _ in range(2)]
    assert all((row["thinking_tokens"], row["answer_tokens"]) == (ONE_BUDGET, ANSWER_TOKENS) for row in pairs[0][0][1])
    ours, theirs = min(pair[0][0] for pair in pairs), min(pair[1] for pair in pairs)
    verdict(
        f"one budget of {ONE_BUDGET}",
        f"{ours / theirs - 1:+.1%} ({ours:.1f} s against {theirs:.1f} s)",
        "within 5%",
        ours <= 1.05 * theirs,
    )
    seconds, rows = bench.one_budget(ONE_BUDGET)
    closes = sum(row["early_closes"] for row in rows) / len(rows)
    print(
        f"the same, free to close early and be told to wait ({closes:.1f} times a thought): {seconds / theirs - 1:+.1%}"
    )


def memory(bench):
    def resident_after(questions):
        bench.sweep((0, 32), questions)
        return psutil.Process().memory_info().rss / 2**20

    few, many = resident_after(bench.questions), resident_after(10 * bench.questions)
    verdict(
        "memory with ten times the questions",
        f"{many / few:.3f}× ({few:.0f} MB to {many:.0f} MB)",
        "flat",
        many < 1.05 * few,
    )


def timing(bench):
    """Times read off one thought, against the wall clock around a request with one budget."""
    from tokenbudget.harness.loading import load_tasks
    from tokenbudget.thinking.timing import run_alone, time_jobs

    (task,), budgets = load_tasks(["budget_gsm8k"]), (0, 32, 128)
    engine, settings = bench.thinker.engine, task.settings(GEN_KWARGS)
    branched, direct = Counter(), Counter()
    for doc_id in range(TIMED_QUESTIONS):  # taking turns, since a shared machine's speed drifts
        request = task.request(doc_id, bench.lm.apply_chat_template)
        (job,) = time_jobs(engine, [bench.thinker.job(request, settings, budgets, 0)])
        for budget in budgets:
            branched[budget] += job.service_time_s(budget)
            alone = bench.thinker.job(request, settings, (budget,), 0)
            direct[budget] += timed(functools.partial(run_alone, engine, alone))[0]
    for budget in budgets:
        error = branched[budget] / direct[budget] - 1
        figures = f"{error:+.1%} of {direct[budget] / TIMED_QUESTIONS:.2f} s"
        verdict(f"branched against direct timing at {budget}", figures, "within 10%", abs(error) < 0.1)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (timing, one_budget, speed, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}")
    parser.add_argument("--questions", type=int, default=16)
    arguments = parser.parse_args()
    bench = Contest(arguments.questions)
    bench.sweep((0, 32), 2)  # warms the engine up
    for name in arguments.parts or parts:
        parts[name](bench)
