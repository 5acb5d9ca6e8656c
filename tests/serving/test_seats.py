"""The middleware on a scripted engine with four seats, a priority queue and a clock that moves only with its steps."""

import asyncio
import functools
import math
import time

import numpy as np
import pytest

from tests.serving.test_time_limits import asking
from tests.support.scripted_vllm import CLOSE, WORD, ScriptedVllm
from tokenbudget.serving import BudgetMiddleware

SEATS, STEP_S, LIMIT_S = 4, 0.02, 10


class SeatedVllm(ScriptedVllm):
    def __init__(self, seats=SEATS, **options):
        super().__init__(**{"thought_tokens": 10**6, "answer": (WORD,) * 5} | options)
        self.seats, self.seated, self.now_s = seats, [], 0.0
        self.vllm_config.scheduler_config.max_num_seqs = seats

    def running(self):
        def place(name):
            return self.in_core[name][0].priority, self.in_core[name][0].arrival_time

        self.seated = [name for name in self.seated if name in self.in_core]
        self.seated += sorted(
            (name for name in self.in_core if name not in self.seated and self.is_ready(name)), key=place
        )
        del self.seated[self.seats :]
        return self.seated

    def is_ready(self, name):
        """A grammar here is the seconds that it takes to compile."""
        request = self.in_core[name][0]
        return "cut" in name or self.now_s >= request.arrival_time + (
            request.sampling_params.structured_outputs or -math.inf
        )

    async def next_step(self):
        await asyncio.sleep(0)


@pytest.fixture
def scene(monkeypatch):
    """Plays requests, each (arrival, headers, body). Returns their latencies and their thoughts' lengths."""

    def play(engine, requests, limit_s=LIMIT_S, meanwhile=lambda: None):
        monkeypatch.setenv("TOKENBUDGET_MAX_P95" if limit_s else "TOKENBUDGET_CLOSING_TEXT", str(limit_s or ""))
        monkeypatch.setattr(time, "monotonic", lambda: engine.now_s)
        play.middleware = BudgetMiddleware(engine.application)

        async def one(arrival_s, headers=None, body=None):
            await asyncio.sleep(arrival_s)
            _, reply = await asking(play.middleware, engine, body, headers)
            return engine.now_s - arrival_s, reply[: reply.index(CLOSE)].count(WORD)

        async def all_of_them():
            replies = asyncio.gather(*(one(*each) for each in requests))
            while not replies.done() and engine.now_s < 10 * LIMIT_S:
                for _ in range(4):
                    await asyncio.sleep(0)
                engine.now_s += STEP_S
                meanwhile()
                engine.step()
            return replies.result()

        return np.transpose(asyncio.run(all_of_them()))

    return play


def test_a_burst_shares_the_thinking_and_is_in_time(scene):
    quick = [(number / 2, {}, {"thinking_token_budget": 3}) for number in range(25)]
    latencies, thoughts = scene(SeatedVllm(), quick + [(20,)] * 36)[:, 25:]
    assert latencies.max() <= 1.02 * LIMIT_S
    assert thoughts.min() > 0.6 * thoughts.mean() and thoughts.sum() > 0.7 * SEATS * LIMIT_S / STEP_S


def test_requests_that_find_seats_shorten_no_thought(scene):
    _, thoughts = scene(SeatedVllm(seats=50), [(0,)] + [(5,)] * 40)
    assert thoughts.min() > 0.7 * LIMIT_S / STEP_S


@pytest.mark.parametrize("limit_s", [60, None])
def test_a_tight_limit_gets_a_seat_ahead_of_the_queue_and_costs_no_thinking(scene, limit_s):
    others = [(0,)] * (SEATS + 1)
    latencies, thoughts = scene(SeatedVllm(thought_tokens=400), [*others, (1, {"x-max-latency": "2"})], limit_s)
    assert latencies[-1] <= 2 and thoughts[-1] > 50
    assert thoughts[:-1].tolist() == [400] * len(others)


def test_a_thought_that_was_suspended_keeps_its_budget_and_its_deadline(scene):
    others = [(0, {}, {"thinking_token_budget": 100})] * SEATS
    assert scene(SeatedVllm(), [*others, (1, {"x-max-latency": "2"})])[1, :SEATS].tolist() == [100] * SEATS
    latencies, _ = scene(SeatedVllm(), [(0,)] * SEATS + [(6.5, {"x-max-latency": "3"})])
    assert latencies[:SEATS].max() <= LIMIT_S and latencies[-1] <= 3


def test_a_tight_limit_does_not_wait_for_the_long_prompts_in_the_queue(scene):
    others = [(0,)] * SEATS + [(0.5, {}, {"prompt_tokens": 8000, "thinking_token_budget": 1})] * 40
    latencies, thoughts = scene(SeatedVllm(thought_tokens=300), [*others, (1, {"x-max-latency": "2"})], 60)
    assert latencies[-1] <= 2 and thoughts[-1] > 50


def test_a_thought_that_could_not_be_back_in_time_is_cut_and_not_suspended(scene):
    quick = [(2 * number, {}, {"thinking_token_budget": 3}) for number in range(25)]
    requests = [*quick, *[(60,)] * SEATS, (66.9, {"x-max-latency": "3"})]
    latencies, thoughts = scene(SeatedVllm(answer=(WORD,) * 50), requests)[:, 25:]
    assert latencies[:SEATS].max() <= LIMIT_S and latencies[-1] <= 3.05
    assert sum(thoughts[:SEATS] < 0.95 * thoughts.max()) == 1


def test_a_slightly_tighter_limit_takes_turns_with_a_fresh_thought(scene):
    latencies, thoughts = scene(SeatedVllm(), [(0,)] * SEATS + [(0.5, {"x-max-latency": "9"})])
    assert latencies[-1] <= 9 and thoughts.min() > 150


def test_requests_that_wait_for_their_grammar_shorten_no_thought(scene):
    _, thoughts = scene(SeatedVllm(seats=256), [(0,)] * 2 + [(2, {}, {"structured_outputs": 0.5})] * 16)
    assert thoughts[:2].min() > 0.7 * LIMIT_S / STEP_S


def test_what_cannot_be_restarted_keeps_its_seat(scene):
    engine = SeatedVllm(thought_tokens=300)
    _, thoughts = scene(engine, [(0, {}, {"images": ["one"]})] * SEATS + [(1, {"x-max-latency": "2"})] + [(1,)] * 20)
    assert thoughts[:SEATS].tolist() == [300] * SEATS
    assert sum(bool(each.mm_features) for each in engine.added) == SEATS


def test_a_step_that_comes_in_chunks_counts_once(scene):
    engine = SeatedVllm(seats=8, thought_tokens=60, chunk=1)
    scene(engine, [(0,)] * 8)
    deadline = scene.middleware._timekeeper.deadline
    assert 55 < deadline.steps < 70 and deadline.step_s == pytest.approx(STEP_S)


@pytest.mark.parametrize(("pause", "resume"), [("sleep", "wake_up"), ("checkpoint_prepare", "checkpoint_restore")])
def test_no_restart_is_sent_between_a_pause_and_its_end(scene, pause, resume):
    engine, calls, added_when_resumed = SeatedVllm(), {1: pause, 9: resume}, []

    def meanwhile():
        if name := calls.pop(int(engine.now_s), None):
            added_when_resumed[:] = [len(engine.added)]
            asyncio.ensure_future(getattr(engine, name)()).add_done_callback(lambda done: done.result())

    latencies, _ = scene(engine, [(0,)], meanwhile=meanwhile)
    assert added_when_resumed == [1] and 9 < latencies[0] < LIMIT_S


def test_a_request_that_slips_in_as_a_pause_begins_does_not_end_it(scene):
    engine, calls = SeatedVllm(thought_tokens=450), []
    engine.sleep = functools.partial(asyncio.sleep, 20)  # it waits for the running requests

    def meanwhile():
        if engine.now_s > 1 and not calls:
            calls.append(asyncio.ensure_future(engine.sleep()))

    assert scene(engine, [(0,), (1.1,)], meanwhile=meanwhile)[1].tolist() == [450, 450]
    assert len(engine.added) == 2


def test_a_pause_that_is_refused_stops_no_cut(scene):
    engine, calls = SeatedVllm(), [1]
    engine.refusal = "Preparing for a checkpoint requires --enable-sleep-mode"

    def meanwhile():
        if engine.now_s > 1 and calls:
            calls[:], engine.call = [], asyncio.ensure_future(engine.checkpoint_prepare())

    assert scene(engine, [(0,)], meanwhile=meanwhile)[0, 0] < LIMIT_S
    assert engine.call.result() == engine.refusal
