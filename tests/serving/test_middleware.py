import asyncio
import json
from types import SimpleNamespace

import pytest
from prometheus_client import REGISTRY

from tests.support.engines import ROOT
from tokenbudget import TokenBudgetError, solve
from tokenbudget.planning import policy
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

    async def ask(self, body, task=None, path=CHAT, sent=None, leaves=False, **scope):
        raw, sent = body if isinstance(body, bytes) else json.dumps(body).encode(), [] if sent is None else sent
        headers = [(b"content-length", b"%d" % len(raw))] + ([(b"x-task", task.encode())] if task else [])
        parts = [{"type": "http.request", "body": raw, "more_body": leaves}, {"type": "http.disconnect"}]
        if path in (CHAT, "/v1/completions") and not leaves:
            parts[:1] = [parts[0] | {"body": raw[:3], "more_body": True}, parts[0] | {"body": raw[3:]}]

        async def receive():
            return parts.pop(0)

        async def send(message):
            sent.append(message)

        scope |= {"type": "http", "method": "POST", "path": path, "headers": headers}
        await self.middleware(scope, receive, send)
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
        ({"model": "m:数学"}, None, 2000),
        ({"model": "m:数学"}, "easy", 12),
        ({"model": "m:数学"}, "unknown", 2000),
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
    own = {"max_completion_tokens": 70, "temperature": 0, "chat_template_kwargs": {"style": "terse"}}
    assert server.given(own, "easy") == own | {BUDGET: 12, "chat_template_kwargs": {"thinking": True, "style": "terse"}}


@pytest.mark.parametrize(
    ("task", "limit", "budget"),
    [("easy", 20, 0), ("easy", 30, 6), ("easy", 36, 12), ("数学", 150, 100), ("数学", 2000, 1900), (None, 60, 36)],
)
def test_a_clients_limit_on_the_reply_leaves_room_for_the_answer(server, task, limit, budget):
    for body in ({"max_tokens": limit}, {"max_tokens": 9999, "max_completion_tokens": limit}):
        _, headers, given = server(body, task)
        assert json.loads(given).items() >= (body | {BUDGET: budget}).items()
        assert int(headers[b"x-thinking-budget"]) == budget


@pytest.mark.parametrize("task", [None, "unknown"])
def test_a_chat_of_no_known_task_gets_the_fallback_budget_and_nothing_else(server, task):
    assert server.given({"messages": []}, task) == {"messages": [], BUDGET: 50}


def vllm_app(model_type="qwen3", context=4096):
    model = SimpleNamespace(max_model_len=context, hf_config=SimpleNamespace(model_type=model_type))
    return SimpleNamespace(state=SimpleNamespace(vllm_config=SimpleNamespace(model_config=model)))


def test_the_policys_limit_is_left_out_where_it_might_pass_the_end_of_the_context(server):
    assert "max_tokens" in server.given({"messages": "x" * 100}, "数学", app=vllm_app())
    assert "max_tokens" not in server.given({"messages": "x" * 3000}, "数学", app=vllm_app())


@pytest.mark.parametrize("answer_tokens", [None, 300])
def test_a_new_policy_limits_a_chats_answer_only_if_the_operator_asked(server, monkeypatch, answer_tokens):
    monkeypatch.setattr("tokenbudget.serving.exemptions.responses_take_a_budget", lambda: True)
    server.path.write_text((deployed := policy(solve("paper"), answer_tokens)).to_json())
    limit = deployed.apply("gsm8k", {})["max_tokens"]
    assert limit == 341 + 8 + (answer_tokens or 1024)
    assert server.given({}, "gsm8k").get("max_tokens") == (answer_tokens and limit)
    assert server.given({}, "gsm8k", "/v1/responses").get("max_output_tokens") == (answer_tokens and limit)
    assert server.given({}, "gsm8k", "/v1/completions")["max_tokens"] == limit  # vLLM's own default there is 16


def test_no_effort_wins_over_the_policys_switch(server):
    assert "chat_template_kwargs" not in server.given({"reasoning_effort": "none"}, "easy")
    assert server.given({"reasoning_effort": "low"}, "easy")["chat_template_kwargs"] == {"thinking": True}


@pytest.mark.parametrize(
    ("model", "passed_on"),
    [("m:easy", "m"), ("qwen3:8b:EASY", "qwen3:8b"), ("qwen3:8b", "qwen3:8b"), ("easy", "easy"), (7, 7)],
)
def test_only_a_task_comes_off_the_models_name(server, model, passed_on):
    assert server.given({"model": model})["model"] == passed_on
    assert server.given({"model": model, "use_beam_search": True}) == {"model": passed_on, "use_beam_search": True}


@pytest.mark.parametrize(("root", "path"), [("/", CHAT), ("/v", CHAT), ("/api", CHAT), ("/api", f"/api{CHAT}")])
def test_a_root_path_changes_nothing(server, root, path):
    assert server.given({}, "easy", path, root_path=root)[BUDGET] == 12


TOOLS = {"tools": [{"type": "function", "function": {"name": "f"}}]}
SCHEMA = {"response_format": {"type": "json_schema", "json_schema": {}}}


@pytest.mark.parametrize(
    ("body", "architecture", "path", "reason"),
    [
        (TOOLS, "gpt_oss", CHAT, "tool_call"),
        (TOOLS, "qwen3_5_moe", CHAT, "tool_call"),
        (TOOLS | {"model": "Qwen/Qwen3.5-9B"}, None, CHAT, "tool_call"),
        (TOOLS | {"max_tokens": 5000}, "gpt_oss", "/v1/messages", "tool_call"),
        ({"messages": [{"role": "tool"}]}, "gpt_oss", CHAT, "tool_call"),
        (TOOLS | {"model": "Qwen/Qwen3-8B"}, "qwen3", CHAT, None),
        (TOOLS | {"tool_choice": "none"}, "qwen3_5", CHAT, None),
        ({"tools": []}, "gpt_oss", CHAT, None),
        (SCHEMA | {"include_reasoning": False}, "qwen3", CHAT, "structured_output"),
        (SCHEMA, "qwen3", CHAT, None),
        ({"include_reasoning": False}, "qwen3", CHAT, None),
        ({"use_beam_search": True}, "qwen3", CHAT, "beam_search"),
        ({"use_beam_search": True}, "qwen3", "/v1/completions", "beam_search"),
        ({"max_tokens": 1024}, "qwen3", "/v1/messages", "max_tokens"),
        ({"max_tokens": 1100}, "qwen3", "/v1/messages", None),
        ({"thinking": {"type": "disabled"}}, "qwen3", "/v1/messages", "thinking_off"),
        ({}, "qwen3", "/cohere/v2/chat", "route"),
    ],
)
def test_where_no_budget_can_hold_none_is_set_or_claimed_and_it_is_counted(server, body, architecture, path, reason):
    def count():
        return REGISTRY.get_sample_value("tokenbudget_unbudgeted_requests_total", {"reason": reason}) or 0

    before = count()
    _, headers, given = server(body, "easy", path, app=vllm_app(architecture))
    assert (json.loads(given) == body, not headers, count() - before) == (bool(reason),) * 3


def test_it_is_logged_once_that_most_requests_fall_back(server, caplog):
    for number in range(100):
        server({}, "easy" if number % 3 else None)
    assert "fallback" not in caplog.text
    for _ in range(150):
        server({})
    assert caplog.text.count("fallback budget") == 1


def test_each_route_takes_the_budget_its_own_way(server, monkeypatch):
    monkeypatch.setattr("tokenbudget.serving.exemptions.responses_take_a_budget", lambda: True)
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


def test_a_suffix_that_was_once_a_task_gets_the_fallback_under_later_policies(server):
    for fixture in ("format1", "format6"):
        server.path.write_text((ROOT / f"tests/fixtures/{fixture}/policy.json").read_text())
        assert server.given({"model": "m:easy"}) == server.given({"model": "m"})
    assert BUDGET in server.given({"model": "m:easy", "prompt": "x"}, path="/v1/completions")
    assert server.given({"model": "m:8b"})["model"] == "m:8b"


def test_clients_cannot_create_labels(server):
    def count(task):
        return REGISTRY.get_sample_value("tokenbudget_requests_total", {"task": task})

    before = count("(fallback)") or 0
    server({}, "made-up")
    assert (count("made-up"), count("(fallback)")) == (None, before + 1)
