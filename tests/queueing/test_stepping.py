import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tokenbudget import TokenBudgetError
from tokenbudget.queueing.profile import Profile
from tokenbudget.queueing.stepping import run_steps

TERMS = {"step_s": 0.012, "request_s": 1.6e-4, "context_token_s": 1.26e-6, "prefill_token_s": 8e-5}


def one_step_at_a_time(profile, arrivals, prompts, outputs):
    written, left = [0] * len(arrivals), {}
    now, arrived, waiting, running = 0.0, 0, [], []

    def needed(batch):
        return sum(prompts[index] + written[index] + 1 for index in batch)

    while len(left) < len(arrivals):
        if not running and not waiting:
            now = max(now, arrivals[arrived])
        while arrived < len(arrivals) and arrivals[arrived] <= now:
            waiting.append(arrived)
            arrived += 1
        while needed(running) > (profile.cache_tokens or np.inf):
            waiting.insert(0, running.pop())
        while waiting and len(running) != profile.max_batch:
            if needed([*running, waiting[0]]) > (profile.cache_tokens or np.inf):
                break
            now += profile.prefill_token_s * (prompts[waiting[0]] + written[waiting[0]])
            running.append(waiting.pop(0))
        now += profile.step_s + profile.request_s * len(running)
        now += profile.context_token_s * (needed(running) - len(running))
        for index in running[:]:
            written[index] += 1
            if written[index] == outputs[index]:
                running.remove(index)
                left[index] = now
    return [left[index] for index in range(len(arrivals))]


@pytest.mark.parametrize("limits", [{}, {"max_batch": 4}, {"cache_tokens": 900}, {"max_batch": 6, "cache_tokens": 999}])
def test_jumping_over_steps_equals_taking_each(limits):
    rng, profile = np.random.default_rng(0), Profile(**TERMS, **limits)
    stream = np.cumsum(rng.exponential(0.4, 300)), rng.integers(5, 150, 300), rng.integers(1, 300, 300)
    run = run_steps(profile, *stream)
    assert run.departures_s == pytest.approx(one_step_at_a_time(profile, *stream))
    assert run.in_flight.tolist() == [np.sum(run.departures_s[:n] > at) for n, at in enumerate(stream[0])]
    assert (run.preemptions > 0) == (run.waited_for_cache > 0) == ("cache_tokens" in limits)
    assert (run.waited_for_batch > 0) == ("max_batch" in limits)


def test_a_request_alone_takes_what_the_profile_says():
    profile = Profile(**TERMS, overhead_s=0.03)
    assert run_steps(profile, [5.0], [200], [4000]).departures_s[0] - 5 == pytest.approx(profile.alone_s(200, 4000))


def test_outputs_may_follow_the_load():
    run = run_steps(Profile(**TERMS), [0, 0.1, 0.2], [10] * 3, [[500] * 3, [1] * 3], (0, 2))
    assert (run.departures_s > 5).tolist() == [True, True, False]


class CountsInFlight:
    """A learner that does what the levels (0, 3) do."""

    in_flight = 0

    def begin(self, request, now_s):
        self.in_flight += 1
        return int(self.in_flight > 3)

    def end(self, request, now_s):
        self.in_flight -= 1


def test_the_loop_gives_the_same_compiled_or_not():
    rng, profile = np.random.default_rng(0), Profile(**TERMS, cache_tokens=700, max_batch=6)
    stream = np.cumsum(rng.exponential(0.4, 300)), rng.uniform(5, 150, 300), rng.uniform(0, [[300], [90]], (2, 300))
    compiled, plain = run_steps(profile, *stream, (0, 3)), run_steps(profile, *stream, CountsInFlight())
    assert compiled.preemptions > 0
    assert set(compiled.rows) == {0, 1}
    np.testing.assert_equal(vars(compiled), vars(plain))


def test_the_papers_plan_does_not_wait_for_numba():
    program = "import sys, tokenbudget; tokenbudget.simulate(tokenbudget.solve('paper')); print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


def test_a_batch_limit_beyond_any_integer_is_no_limit():
    profile = Profile(**TERMS).model_copy(update={"max_batch": 10**30})
    assert run_steps(profile, [0, 0], [20] * 2, [40] * 2).waited_for_batch == 0


def test_a_request_beyond_the_cache_is_refused():
    with pytest.raises(TokenBudgetError, match="does not fit the cache"):
        run_steps(Profile(**TERMS, cache_tokens=100), [0], [60], [41])


def test_a_profile_written_by_hand_opens():
    profile = Profile.read(Path(__file__).parents[1] / "fixtures/profile-format1.json")
    assert (profile.cache_tokens, profile.overhead_s) == (380_000, 0)
