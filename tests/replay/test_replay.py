import itertools
import json
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from tests.support.engines import free_port
from tokenbudget import TokenBudgetError, solve
from tokenbudget.basics.provenance import MeasuredClose, Provenance
from tokenbudget.harness.questions import load_questions
from tokenbudget.policies.policy import USUAL_CLOSE_TOKENS
from tokenbudget.replay.client import Attempt
from tokenbudget.replay.comparison import overhead_s
from tokenbudget.replay.stream import replay

ANSWERS = {row["question"]: row["target"] for name in ("demo_short", "demo_long") for row in load_questions(name)}


@pytest.fixture
def source(tmp_path):
    (tmp_path / "t.csv").write_text(
        "task,A,b,D,t0,c\ndemo_short,0.5,0.3,0.5,0.001,1e-4\ndemo_long,0.8,0.05,0.2,0.001,1e-4\n"
    )
    return tmp_path / "t.csv"


@pytest.fixture
def plan(source):
    return solve(source, arrival_rate=100, alpha=0.02)


def completion(body, thinking_tokens=None):
    message = {"content": f"Answer: {ANSWERS[body['messages'][0]['content']]}", "reasoning": "hm"}
    details = {"reasoning_tokens": thinking_tokens or body["thinking_token_budget"]}
    return 200, {
        "choices": [{"message": message, "finish_reason": "stop"}],
        "usage": {"completion_tokens_details": details},
    }


def test_empty_answers_are_named_and_not_graded(plan):
    numbers = itertools.count()

    def every_other_empty(body):
        status, reply = completion(body)
        if next(numbers) % 2:
            reply["choices"][0]["message"]["content"] = None
        return status, reply

    with misbehaving(every_other_empty) as (url, _):
        result = replay(plan, url, requests=20)
    assert result.accuracy.measured == 1
    assert "10 of 20 replies had an empty answer" in str(result.warnings)


@contextmanager
def misbehaving(answer, headers=()):
    """A stand-in for the faults that a real server will not show on demand."""
    seen = []

    class Handler(BaseHTTPRequestHandler):
        def send(self, status, reply):
            self.send_response(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(json.dumps(reply).encode())

        def do_GET(self):
            self.send(200, {"data": [{"id": "toy"}]})

        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            seen.append(body | {"key": self.headers["Authorization"]})
            self.send(*answer(body))

        def log_message(self, *arguments):
            pass

    class Server(ThreadingHTTPServer):
        request_queue_size = 128

    with Server(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", seen
        finally:
            server.shutdown()


@pytest.mark.parametrize("header", ["X-Thinking-Budget", "llm_provider-x-thinking-budget"])
def test_the_middlewares_budget_is_found_also_as_litellm_renames_it(plan, header):
    with misbehaving(lambda body: completion(body, 5), [(header, "40")]) as (url, _):
        result = replay(plan, url, requests=10, header_only=True)
    assert (result.answered, result.over_budget) == (10, 0)


def test_errors_and_time_outs_are_not_wrong_answers(plan):
    turns = itertools.count()

    def answer(body):
        turn = next(turns) % 5
        time.sleep(3 * (turn == 1))
        return {2: (500, {}), 3: (200, {"choices": []})}.get(turn) or completion(body)

    with misbehaving(answer) as (url, _):
        result = replay(plan, url, requests=20, timeout=1.5)
    assert (result.sent, result.answered, result.errors, result.timeouts, result.accuracy.measured) == (20, 8, 8, 4, 1)


def test_the_stream_is_seeded_open_loop_and_carries_the_key(plan, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "secret")
    turns, all_in = itertools.count(), threading.Barrier(10, timeout=20)

    def answer_only_when_all_have_come(body):
        if next(turns) % 11:
            all_in.wait()
        return completion(body)

    with misbehaving(answer_only_when_all_have_come) as (url, seen):
        results = [replay(plan, url, requests=10, seed=seed) for seed in (0, 0, 1)]
    streams = [sorted(map(str, seen[first : first + 11])) for first in (0, 11, 22)]
    assert streams[0] == streams[1] != streams[2]
    assert {body["key"] for body in seen} == {"Bearer secret"}
    assert {body["thinking_token_budget"] for body in seen} == set(plan.budgets.values())
    assert results[0].answered == 10
    assert "secret" not in results[0].to_json()


@pytest.mark.parametrize(
    "answer",
    [
        lambda body: completion(body, 500),
        lambda body: (
            200,
            {"choices": [{"message": {"content": "<think>" + "so " * 400}}], "usage": {"completion_tokens": 400}},
        ),
    ],
    ids=["counted", "with no parser"],
)
def test_a_server_that_ignores_the_budget_is_noticed(plan, cli, tmp_path, answer):
    (tmp_path / "plan.json").write_text(plan.to_json())
    with misbehaving(answer) as (url, _):
        done = cli("replay", tmp_path / "plan.json", "--url", url, "--requests", 5, "--json", status=1)
    assert "ignores the budget" in done.stderr
    assert json.loads(done.stdout)["accuracy"]["measured"] is None


def test_it_is_bounded_in_time_and_stops_on_a_dead_server(plan):
    with misbehaving(completion) as (url, _):
        assert "--max-seconds ran out" in " ".join(replay(plan, url, requests=1000, max_seconds=0.1).warnings)
    with misbehaving(lambda body: (500, {})) as (url, _):
        result = replay(plan, url, requests=1000)
    assert result.sent < 1000
    assert result.mean_system_time_s.measured is None


def test_refusals_name_the_cause_and_not_the_key(plan, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "secret")
    with (
        misbehaving(lambda body: (401, "bad key secret")) as (url, _),
        pytest.raises(TokenBudgetError, match=r"401: .bad key \*\*\*"),
    ):
        replay(plan, url)
    with pytest.raises(TokenBudgetError, match="Check that the server runs"):
        replay(plan, f"http://127.0.0.1:{free_port()}")
    with pytest.raises(TokenBudgetError, match="--url must look like"):
        replay(plan, "127.0.0.1:8000")


def test_a_task_that_does_not_think_is_named(plan):
    short = {row["question"] for row in load_questions("demo_short")}

    def answer(body):
        status, reply = completion(body)
        if body["messages"][0]["content"] in short:
            reply["choices"][0]["message"]["reasoning"] = "\n\n"
            reply["usage"]["completion_tokens_details"]["reasoning_tokens"] = 1
        return status, reply

    with misbehaving(answer) as (url, _):
        warnings = replay(plan, url, requests=20).warnings
    assert [each.partition(":")[0] for each in warnings if "held a thought" in each] == ["demo_short"]


def test_a_trace_is_sent_with_its_tasks_and_the_measured_template_arguments(plan, tmp_path):
    (tmp_path / "trace.csv").write_text("time,task\n30,demo_long\n0,demo_short\n10,demo_short\n")
    plan = plan.model_copy(update={"provenance": Provenance(template_args=(("enable_thinking", True),))})
    with misbehaving(completion) as (url, seen):
        result = replay(plan, url, arrivals=tmp_path / "trace.csv", arrival_rate=10)
        with (
            pytest.raises(TokenBudgetError, match="without the middleware"),
            misbehaving(lambda body: completion(body, 5)) as (other, _),
        ):
            replay(plan, other, header_only=True)
    sent = [plan.budgets[f"demo_{name}"] for name in ("short", "short", "long")]
    assert [body["thinking_token_budget"] for body in seen[1:]] == sent
    assert seen[1]["chat_template_kwargs"] == {"enable_thinking": True}
    assert (result.sent, result.options.arrival_rate) == (3, 10)


def test_the_overhead_comes_from_requests_that_did_not_wait(source):
    plan, plain = solve(source, overhead=0.25, max_budget=0), solve(source, max_budget=0)
    assert plan.mean_service_time_s == pytest.approx(plain.mean_service_time_s + 0.25)
    arrivals = np.repeat(10.0 * np.arange(1, 31), 2) + [0, 0.1] * 30
    outcomes = [Attempt(latency_s=1.5), Attempt(latency_s=2.9)] * 30
    assert overhead_s(plan, outcomes, arrivals, np.ones(60)) == pytest.approx(0.75)


def test_a_phrase_after_the_deadlines_cut_is_no_thinking(plan):
    close = MeasuredClose("x\n</think>\n\n", "x", tokens=USUAL_CLOSE_TOKENS + 12, as_served=True)
    plan = plan.model_copy(update={"provenance": replace(plan.provenance, close=close)})
    with misbehaving(lambda body: completion(body, 13), [("X-Thought-Closed-By", "deadline")]) as (url, _):
        result = replay(plan, url, requests=10)
    assert result.thinking_tokens.measured == 1 and "deadline cut 10 of 10 thoughts" in str(result.warnings)
