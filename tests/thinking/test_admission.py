import numpy as np
import pytest

from tests.support.scripted import Scene, ScriptedEngine
from tokenbudget.thinking.job import Job
from tokenbudget.thinking.scheduler import run_jobs
from tokenbudget.thinking.settings import Settings

LENGTH = 600


def watch(count, cache_tokens, mode="exact", stalls=False, max_batch=64):
    """For each step: how many thoughts grew, and the tokens of all the jobs in hand."""
    scene = Scene()
    engine = ScriptedEngine(scene.vocabulary, lambda ids: x)
    (x,), step, seen = scene.vocabulary.encode("x"), engine.step, []
    engine.cache_tokens, engine.max_batch = cache_tokens, max_batch
    settings = Settings(max_gen_toks=4, budget_mode=mode)
    jobs = [Job(scene.vocabulary, settings, scene.prompt, (LENGTH // 2, LENGTH), seed) for seed in range(count)]

    def watched():
        running = [jobs[seed] for seed in {request.job for request, _ in engine.running.values()}]
        seen.append(
            (sum(not job.answers for job in running), sum(len(job.prompt + job.thought.ids) for job in running))
        )
        late = {
            key: each for key, each in engine.running.items() if stalls and len(each[1]) > 400 and len(seen) % 20 == 0
        }
        for key in late:
            del engine.running[key]
        updates = step()
        engine.running |= late
        return updates

    engine.step = watched
    assert len(list(run_jobs(engine, jobs))) == count
    return np.array(seen).T


@pytest.mark.parametrize(("mode", "stalls"), [("exact", False), ("exact", True), ("cap", False)])
def test_staggered_thoughts_fill_the_cache_and_never_overflow_it(mode, stalls):
    thinking, held = watch(40, 2000, mode, stalls)
    assert held.max() <= 2000
    assert thinking.mean() > 1.45 * 3


def test_thoughts_that_all_fit_start_at_once():
    assert watch(3, 2000)[0][0] == 3
    assert watch(20, 10**6, max_batch=8)[0][[0, LENGTH + 50]].tolist() == [8, 8]


def test_a_thought_larger_than_the_cache_still_runs_alone():
    assert watch(2, 100)[0].max() == 1
