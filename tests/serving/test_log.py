"""The middleware's log and governor, around applications that reply as vLLM does."""

import asyncio
import json
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from prometheus_client import REGISTRY

from tests.support.engines import ROOT
from tokenbudget import TokenBudgetError
from tokenbudget.serving import BudgetMiddleware
from tokenbudget.serving.request_log import LogLine, RequestLog

POLICY = ROOT / "tests/fixtures/format6/policy.json"  # a p95 of 0.6 s
USAGE = {"prompt_tokens": 7, "completion_tokens": 12, "completion_tokens_details": {"reasoning_tokens": 9}}
SECRET = 'secret "usage": {'


def event(**fields):
    return b"data: %s\n\n" % json.dumps(fields, separators=(",", ":")).encode()


def events(request):
    last, fingerprint = {"choices": [{"finish_reason": "stop"}]}, {"system_fingerprint": "v1"}
    yield event(choices=[{"delta": {"content": SECRET}, "finish_reason": None}])
    if request.get("stream_options", {}).get("include_usage"):
        yield from (event(**last), event(choices=[], usage=USAGE, **fingerprint))
    else:
        yield event(**last, **fingerprint)
    yield b"data: [DONE]\n\n"


def replying(parts=events, status=200, takes=lambda: None):
    async def application(scope, receive, send):
        request = json.loads((await receive())["body"])
        kind = b"text/event-stream" if request.get("stream") else b"application/json"
        takes()
        await send({"type": "http.response.start", "status": status, "headers": [(b"content-type", kind)]})
        for part in parts(request) if request.get("stream") else [json.dumps({"usage": USAGE}).encode()]:
            await send({"type": "http.response.body", "body": part, "more_body": True})
        await send({"type": "http.response.body"})

    return application


def ask(middleware, task="demo_long", path="/v1/chat/completions", on_part=lambda: None, **fields):
    incoming = [{"type": "http.request", "body": json.dumps({"messages": [SECRET], **fields}).encode()}]
    parts = []

    async def receive():
        return incoming.pop() if incoming else {"type": "http.disconnect"}

    async def send(message):
        on_part()
        parts.append(message.get("body", b""))

    scope = {"type": "http", "method": "POST", "path": path, "headers": [(b"x-task", task.encode())]}
    asyncio.run(middleware(scope, receive, send))
    return b"".join(parts)


@pytest.fixture
def log(tmp_path, monkeypatch):
    monkeypatch.setenv("TOKENBUDGET_LOG", str(tmp_path / "requests.jsonl"))
    return tmp_path / "requests.jsonl"


@pytest.fixture
def passes(monkeypatch):
    """Moves the middleware's clock."""
    now = [0.0]
    clock = type("Clock", (), {"monotonic": lambda: now[0], "time": time.time})
    for module in ("middleware", "exchange"):
        monkeypatch.setattr(f"tokenbudget.serving.{module}.time", clock)
    return lambda seconds: now.append(now.pop() + seconds)


def lines(middleware, log):
    middleware.log.close()
    return [json.loads(line) for line in log.read_text().splitlines()]


@pytest.mark.parametrize("piece", [1, 7, 10_000])
@pytest.mark.parametrize("fields", [{}, {"stream": True}, {"stream": True, "stream_options": {"include_usage": True}}])
def test_a_reply_is_counted_and_arrives_as_it_was_asked_for(log, fields, piece):
    def in_pieces(request):
        whole = b"".join(events(request))
        return [whole[start : start + piece] for start in range(0, len(whole), piece)]

    middleware = BudgetMiddleware(replying(in_pieces), POLICY)
    assert ask(middleware, SECRET, **fields) == ask(replying(), **fields)
    [line] = lines(middleware, log)
    assert line.pop("arrival_s") == pytest.approx(time.time(), abs=600) and line.pop("latency_s") >= 0
    counts = {"prompt_tokens": 7, "thinking_tokens": 9, "output_tokens": 12}
    given = {"task": None, "budget": middleware.governor.policy.budget(None, 0), "choices": 1, "task_guessed": False}
    assert line == given | counts | {
        "status": 200,
        "closed_by": None,
        "thinking_s": None,
        "budget_cap": None,
        "closing_tokens": None,
        "broken_close": None,
        "format": 3,
    }


@pytest.mark.parametrize(
    ("fields", "cap"),
    [({"max_tokens": 3000}, 2000), ({"thinking_token_budget": 900}, 900), ({"max_tokens": "x"}, None)],
)
def test_a_clients_own_limit_is_logged_even_where_the_budget_is_smaller(log, fields, cap):
    middleware = BudgetMiddleware(replying(), POLICY)
    ask(middleware, **fields)
    assert [line["budget_cap"] for line in lines(middleware, log)] == [cap]


def test_anthropics_stream_is_counted_and_its_thought_is_unknown(log):
    start = event(message={"usage": {"input_tokens": 3, "cache_read_input_tokens": 4, "output_tokens": 0}})
    parts = [b"event: message_start\n" + start, b"event: message_delta\n" + event(usage={"output_tokens": 12})]
    middleware = BudgetMiddleware(replying(lambda request: parts), POLICY)
    assert ask(middleware, path="/v1/messages", stream=True, max_tokens=4000) == b"".join(parts)
    [line] = lines(middleware, log)
    assert [line[f"{kind}_tokens"] for kind in ("prompt", "thinking", "output")] == [7, None, 12]


async def abandoned(scope, receive, send):
    """vLLM answers 200 to a client that has left."""
    await receive()
    await receive()
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": b"null"})


@pytest.mark.parametrize(
    ("application", "status"),
    [
        (abandoned, 499),
        (replying(status=400), 400),
        (replying(lambda request: [event(error={"code": 500}), b"data: [DONE]\n\n"]), 500),
        (replying(lambda request: [event(choices=[{"finish_reason": "abort"}])]), 500),
    ],
)
def test_a_failure_has_no_counts_and_never_counts_as_fast(log, application, status):
    middleware = BudgetMiddleware(application, POLICY)
    ask(middleware, stream=True)
    [line] = lines(middleware, log)
    assert (line["status"], line["output_tokens"], middleware.governor.status()) == (status, None, None)


def test_the_log_follows_a_rotation_and_two_writers_mix_no_lines(log):
    first, second = (BudgetMiddleware(replying(), POLICY) for _ in range(2))
    rotated = log.with_suffix(".1")
    for count in range(200):
        ask((first, second)[count % 2])
        if count == 100:
            log.rename(rotated)
    second.log.close()
    assert len(lines(first, log)) >= 99
    assert len(lines(first, log) + lines(first, rotated)) == 200


@pytest.mark.parametrize("disk", ["full", "stalled"])
def test_no_disk_fails_or_holds_up_a_request(log, disk, monkeypatch):
    monkeypatch.setattr("tokenbudget.serving.request_log.MOST_WAITING", 10)
    log.symlink_to("/dev/full") if disk == "full" else os.mkfifo(log)
    lost = REGISTRY.get_sample_value("tokenbudget_log_lines_lost_total")
    middleware = BudgetMiddleware(replying(), POLICY)
    assert all(b"usage" in ask(middleware) for _ in range(50))
    middleware.log.close()
    assert REGISTRY.get_sample_value("tokenbudget_log_lines_lost_total") >= lost + 25


def test_a_log_that_can_never_be_written_is_refused_at_the_start(log):
    log.mkdir()
    with pytest.raises(TokenBudgetError, match="TOKENBUDGET_LOG"):
        BudgetMiddleware(replying(), POLICY)


def test_a_slow_server_lowers_the_budgets_and_the_metrics_say_so(passes, caplog):
    middleware = BudgetMiddleware(replying(takes=lambda: passes(5)), POLICY)
    for _ in range(400):
        ask(middleware)

    def shown(name, **labels):
        return REGISTRY.get_sample_value(f"tokenbudget_{name}", labels)

    assert (shown("latency_limit_seconds", statistic="p95"), shown("latency_seconds", statistic="p95")) == (0.6, 5)
    assert shown("budget_ratio") < 0.5 and shown("expected_accuracy") < 0.5 and shown("limit_out_of_reach") == 1
    assert caplog.text.count("cannot meet the latency limit") == 1


def test_the_gauges_describe_the_budget_that_a_clients_max_tokens_left(passes):
    statuses = []
    for fields in ({}, {"max_tokens": 26}):
        middleware = BudgetMiddleware(replying(takes=lambda: passes(0.5)), POLICY)
        ask(middleware, **fields)
        statuses.append(middleware.governor.status())
    free, capped = statuses
    assert free.budget_ratio == 1 > 4 * capped.budget_ratio
    assert capped.expected_accuracy < free.expected_accuracy - 0.1


def test_a_slow_reader_lowers_no_budget(passes):
    middleware = BudgetMiddleware(replying(), POLICY)
    for _ in range(100):
        ask(middleware, stream=True, on_part=lambda: passes(5))
    assert (middleware.governor.correction, middleware.in_flight) == (0, 0)


@pytest.mark.parametrize(("status", "fields"), [(307, {}), (200, {"background": True})])
def test_a_reply_that_comes_before_any_thinking_raises_no_budget(passes, status, fields):
    middleware = BudgetMiddleware(replying(status=status, takes=lambda: passes(0.001)), POLICY)
    for _ in range(100):
        ask(middleware, path="/v1/responses/", **fields)
    assert (middleware.governor.status(), middleware.in_flight) == (None, 0)


def test_after_a_restart_a_torn_line_costs_no_other(tmp_path):
    (path := tmp_path / "requests.jsonl").write_text('{"arrival_s": 17')
    log = RequestLog(path)
    log.add(LogLine(1.0, "t", 8, 5, 8, 9, 0.5, 200))
    log.close()
    assert json.loads(path.read_text().splitlines()[1])["task"] == "t"


def test_a_line_that_another_writer_is_amid_is_not_taken_for_a_torn_one(log):
    def write(writer):
        for _ in range(1000):
            writer._write([LogLine(1.0, "t", 1, 1, 1, 1, 1.0, 200)] * 20)

    with ThreadPoolExecutor() as threads:
        list(threads.map(write, [RequestLog(log) for _ in range(3)]))
    assert log.read_text().count("\n") == 60_000
