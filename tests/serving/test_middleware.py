import asyncio
import json

import pytest
from prometheus_client import REGISTRY

from tests.support.engines import ROOT
from tokenbudget import TokenBudgetError
from tokenbudget.serving import BudgetMiddleware

BUDGET = "thinking_token_budget"
CHAT = "/v1/chat/completions"
POLICY = {
    "format": 2,
    "tasks": {
        "easy": {BUDGET: 10, "max_tokens": 110, "temperature": 0.6, "chat_template_kwargs": {"thinking": True}},
        "数学": {BUDGET: 2000, "max_tokens": 2100},
    },
    "server_flags": [],
    "notes": [],
    "fallback_budget": 50,
    "in_flight": [0, 2],
    "budgets_by_load": {"easy": [12, 3], "数学": [2000, 20]},
}


class Server:
    """The middleware around an application that shows what it was given."""

    def __init__(self, path):
        self.path, self.status, self.gate = path, 200, None
        self.middleware = BudgetMiddleware(self.application, path)

    async def application(self, scope, receive, send):
        body = (await receive())["body"]
        assert dict(scope["headers"])[b"content-length"] == b"%d" % len(body)
        await send({"type": "http.response.start", "status": self.status, "headers": []})
        await send({"type": "http.response.body", "body": body, "more_body": True})
        if self.gate:
            await self.gate.wait()
        await send({"type": "http.response.body"})

    async def ask(self, body, task=None, path=CHAT, sent=None, leaves=False):
        raw, sent = body if isinstance(body, bytes) else json.dumps(body).encode(), [] if sent is None else sent
        headers = [(b"content-length", b"%d" % len(raw))] + ([(b"x-task", task.encode())] if task else [])
        parts = [{"type": "http.request", "body": raw, "more_body": leaves}, {"type": "http.disconnect"}]
        if path in (CHAT, "/v1/completions") and not leaves:
            parts[:1] = [parts[0] | {"body": raw[:3], "more_body": True}, parts[0] | {"body": raw[3:]}]

        async def receive():
            return parts.pop(0)

        async def send(message):
            sent.append(message)

        await self.middleware({"type": "http", "method": "POST", "path": path, "headers": headers}, receive, send)
        return sent and (sent[0]["status"], dict(sent[0]["headers"]), sent[1]["body"])

    def __call__(self, *arguments, **options):
        return asyncio.run(self.ask(*arguments, **options))

    def given(self, *arguments, **options):
        return json.loads(self(*arguments, **options)[2])


@pytest.fixture
def server(tmp_path):
    (tmp_path / "policy.json").write_text(json.dumps(POLICY))
    return Server(tmp_path / "policy.json")


@pytest.mark.parametrize(
    ("body", "header", "budget"),
    [
        ({}, "easy", 12),
        ({}, "Budget_EASY", 12),
        ({}, "%E6%95%B0%E5%AD%A6", 2000),
        ({"metadata": {"task": "数学"}}, None, 2000),
        ({"metadata": {"task": "数学"}}, "easy", 12),
        ({}, None, 50),
        ({}, "unknown", 50),
        ({"metadata": {"task": ["easy"]}}, None, 50),
        ({"metadata": "easy"}, None, 50),
        ({BUDGET: 4}, "easy", 4),
        ({BUDGET: 0}, "easy", 0),
        *(({BUDGET: escape}, "easy", 12) for escape in (999, -1, None, "3", True, 2.5)),
    ],
)
def test_the_budget_goes_by_the_task_and_is_named(server, body, header, budget):
    _, headers, given = server(body, header)
    assert json.loads(given)[BUDGET] == int(headers[b"x-thinking-budget"]) == budget


def test_a_clients_own_settings_win(server):
    usual = {BUDGET: 12, "max_tokens": 112, "temperature": 0.6, "chat_template_kwargs": {"thinking": True}}
    assert server.given({"temperature": None}, "easy") == usual
    own = {"max_completion_tokens": 7, "temperature": 0, "chat_template_kwargs": {"style": "terse"}}
    assert server.given(own, "easy") == own | {BUDGET: 12, "chat_template_kwargs": {"thinking": True, "style": "terse"}}


def test_each_route_takes_the_budget_its_own_way(server, monkeypatch):
    monkeypatch.setattr("tokenbudget.serving.routes._responses_take_a_budget", lambda: True)
    assert server.given({}, "数学", "/v1/responses") == {BUDGET: 2000, "max_output_tokens": 2100}
    assert server.given({"messages": []}, None, "/invocations")[BUDGET] == 50
    assert server.given({}, "easy", "/v1/completions") == {BUDGET: 12, "max_tokens": 112, "temperature": 0.6}
    assert server.given({"sampling_params": {}}, "easy", "/inference/v1/generate")["sampling_params"][BUDGET] == 12
    assert server.given({"max_tokens": 5000}, "数学", "/v1/messages")["thinking"]["budget_tokens"] == 2000


@pytest.mark.parametrize(
    ("body", "task", "path"),
    [
        (b'{"prompt":  [1]}', None, "/v1/completions"),
        (b'{"input":  "x"}', "easy", "/v1/embeddings"),
        *((body, "easy", CHAT) for body in (b'{"messages": ', b"[1,  2]", b"\xff\xfe\xfd", b"")),
    ],
)
def test_what_takes_no_budget_passes_byte_for_byte(server, body, task, path):
    assert server(body, task, path) == (200, {}, body)


def test_no_body_escapes_the_budget(server, monkeypatch):
    assert server.given('{"a": "\\ud800"}'.encode("utf-16"), "easy")[BUDGET] == 12
    assert server(b'{"a": ' + b"[" * 100_000 + b"]" * 100_000 + b"}", "easy")[0] == 400
    monkeypatch.setenv("TOKENBUDGET_MAX_BODY_BYTES", "100")
    assert Server(server.path)({"messages": "x" * 100}, "easy")[0] == 413


def test_replies_stream_and_the_count_in_flight_survives_every_ending(server):
    async def scene():
        server.gate, sent = asyncio.Event(), [[], [], []]
        waiting = [asyncio.create_task(server.ask({}, "easy", sent=each)) for each in sent]
        await asyncio.sleep(0.01)
        assert [json.loads(each[1]["body"])[BUDGET] for each in sent] == [12, 12, 3]
        assert server.middleware.in_flight == 3
        waiting[0].cancel()
        server.gate.set()
        await asyncio.wait(waiting)

    asyncio.run(scene())
    server.gate, server.status = None, 401
    assert server({}, "easy")[:2] == (401, {})
    assert server({}, "easy", leaves=True) == []
    server.middleware.app = None
    with pytest.raises(TypeError):
        server({}, "easy")
    assert server.middleware.in_flight == 0


def test_a_changed_policy_takes_effect_and_a_broken_one_does_not(server, caplog):
    server.path.write_text((ROOT / "tests/fixtures/format1/policy.json").read_text())
    assert [server.given({}, task)[BUDGET] for task in ("gsm8k", "easy")] == [341, 346]
    for broken in (
        "{",
        json.dumps(POLICY | {"tasks": {"easy": {"max_tokens": 5}}}),
        json.dumps(POLICY | {"in_flight": []}),
    ):
        server.path.write_text(broken)
        caplog.clear()
        assert [server.given({}, "gsm8k")[BUDGET] for _ in range(2)] == [341, 341]
        assert caplog.text.count("last good policy") == 1
        with pytest.raises(TokenBudgetError):
            Server(server.path)
    server.path.unlink()
    assert server.given({}, "gsm8k")[BUDGET] == 341


def test_clients_cannot_create_labels(server):
    def count(task):
        return REGISTRY.get_sample_value("tokenbudget_requests_total", {"task": task})

    before = count("(fallback)") or 0
    server({}, "made-up")
    assert (count("made-up"), count("(fallback)")) == (None, before + 1)
