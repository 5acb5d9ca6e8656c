"""The progress bar and the bound on measuring the batch slowdown, on a scripted engine with a clock of its own."""

import itertools

import pytest

from tests.support.scripted import Scene, ScriptedEngine
from tokenbudget.thinking.job import Job
from tokenbudget.thinking.meter import Meter, expected_tokens
from tokenbudget.thinking.scheduler import run_jobs
from tokenbudget.thinking.settings import Settings
from tokenbudget.thinking.timing import SLOWDOWN_SECONDS, batch_slowdown, time_steps

SEEDS = itertools.count(1)


class SlowEngine(ScriptedEngine):
    """It says "x", and ends an answer after three. A step takes `step_s`, and a fifth more for each other request."""

    def __init__(self, step_s=0.5, prefill_token_s=0.06):
        self.scene, self.now, self.step_s, self.prefill_token_s = Scene(prompt="Q" * 330), 0.0, step_s, prefill_token_s
        x, end = self.scene.vocabulary.encode("x")[0], self.scene.tokenizer.eos_token_id
        super().__init__(self.scene.vocabulary, lambda ids: end if ids[-4] == self.vocabulary.encode(":")[0] else x)
        self.after_step = lambda: None

    def submit(self, key, request):
        is_cached = request.job and any(each.job == request.job for each in self.requests)
        self.now += self.prefill_token_s * (8 if is_cached else len(request.prompt))
        super().submit(key, request)

    def step(self):
        self.after_step()
        self.now += self.step_s * (1 + 0.2 * (len(self.running) - 1))
        return super().step()

    def job(self, *budgets):
        return Job(
            self.vocabulary, Settings(answer_prefix="A:", max_gen_toks=160), self.scene.prompt, budgets, next(SEEDS)
        )


def test_tokens_count_as_they_come_and_the_total_is_near_the_truth(monkeypatch):
    engine, shown = SlowEngine(), []
    monkeypatch.setattr("tokenbudget.thinking.meter.time.monotonic", lambda: engine.now)
    engine.max_batch, jobs = 16, [engine.job(0, 16, 32, 64, 128, 256) for _ in range(48)]
    with Meter("Answering", sum(expected_tokens(job.settings, job.budgets) for job in jobs)) as meter:
        engine.after_step = lambda: shown.append((meter.bar.n, meter.bar.total, engine.now, meter.seconds_to_go()))
        for job in run_jobs(engine, map(meter.watch, jobs)):
            meter.finish(job)
    truth = 48 * (256 + 6 * 4)
    assert [count for count, *_ in shown[:4]] == [0, 16, 32, 48]
    assert all(
        count < total == pytest.approx(truth, rel=0.1) for count, total, *_ in shown
    )  # the allowances are 4.3 times
    assert (meter.bar.n, meter.bar.total) == (truth, truth)
    ends = [now + to_go for *_, now, to_go in shown[12:]]  # a third of the time goes into reading prompts
    assert (min(ends), max(ends)) == pytest.approx((engine.now, engine.now), rel=0.15)


@pytest.mark.parametrize(("step_s", "prefill_token_s", "prompt"), [(0.5, 0.06, 16), (0.01, 1e-4, 332)])
def test_the_batch_slowdown_is_measured_within_its_time(monkeypatch, step_s, prefill_token_s, prompt):
    engine = SlowEngine(step_s, prefill_token_s)
    monkeypatch.setattr("tokenbudget.thinking.timing.time.perf_counter", lambda: engine.now)
    steps = dict(time_steps(engine, engine.job(0)))
    assert batch_slowdown(steps) == pytest.approx(0.2)
    assert engine.now < 1.3 * SLOWDOWN_SECONDS and len(steps) >= 4 and not engine.running
    assert len(engine.requests[-1].prompt) == prompt
