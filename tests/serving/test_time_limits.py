"""Who sets a deadline, and what happens where it cannot be kept."""

import asyncio
import json

import pytest
from prometheus_client import REGISTRY

from tests.support.engines import ROOT
from tests.support.scripted_vllm import CLOSE, WORD, ScriptedVllm
from tests.support.wrong_servers import planned_policy
from tokenbudget import TokenBudgetError, solve
from tokenbudget.planning import policy
from tokenbudget.policies.policy import Policy
from tokenbudget.serving import BudgetMiddleware

STORED = ROOT / "tests/fixtures/format6/policy.json"  # a p95 of 0.6 s
AT_ONCE = {"x-max-thinking": "1e-9"}


async def asking(middleware, engine, body=None, headers=None, path="/v1/chat/completions"):
    sent = []

    async def receive():
        return {"type": "http.request", "body": json.dumps(body or {}).encode()}

    async def send(message):
        sent.append(message)

    headers = [(name.encode(), value.encode()) for name, value in (headers or {}).items()]
    await middleware(
        {"type": "http", "method": "POST", "path": path, "headers": headers, "app": engine.app}, receive, send
    )
    return sent[0]["status"], json.loads(sent[1]["body"])


@pytest.fixture
def serve(monkeypatch, tmp_path):
    """Returns a function that asks, and gives the thought's length or the error."""

    def start(engine, deployed=None, **environment):
        for name, value in (({} if deployed else {"MAX_P95": "3000"}) | environment).items():
            monkeypatch.setenv(f"TOKENBUDGET_{name}", value)
        if hasattr(deployed, "to_json"):
            (tmp_path / "policy.json").write_text(deployed.to_json())
            deployed = tmp_path / "policy.json"

        def ask(*arguments, **options):
            status, reply = asyncio.run(asking(ask.middleware, engine, *arguments, **options))
            return reply[: reply.index(CLOSE)].count(WORD) if status == 200 else (status, reply["error"]["message"])

        ask.middleware = BudgetMiddleware(engine.application, deployed)
        return ask

    return start


def shown(name, **labels):
    return REGISTRY.get_sample_value(f"tokenbudget_{name}", labels) or 0


@pytest.mark.parametrize("name", ["TOKENBUDGET_MAX_P95", "TOKENBUDGET_MAX_THINKING"])
@pytest.mark.parametrize("value", ["", "0", "-1", "30s", "nan", "inf", "2,5"])
def test_a_bad_limit_in_the_environment_stops_the_start(monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    with pytest.raises(TokenBudgetError, match=f"{name} is {value!r}"):
        BudgetMiddleware(None, STORED)


def test_a_server_with_nothing_to_apply_says_what_to_set():
    with pytest.raises(TokenBudgetError, match=r"TOKENBUDGET_MAX_P95.*TOKENBUDGET_POLICY"):
        BudgetMiddleware(None)


@pytest.mark.parametrize(
    ("body", "headers", "named"),
    [
        *(({}, {"x-max-latency": value}, "X-Max-Latency") for value in ("", "0", "-2", "soon", "nan", "1e999")),
        ({}, {"X-Max-Thinking": "5s"}, "X-Max-Thinking"),
        *(({"metadata": {"max_latency": value}}, {}, "max_latency") for value in (True, 0, [1], 10**400)),
        ({"metadata": {"max_thinking": "x"}}, AT_ONCE, "max_thinking"),
    ],
)
def test_a_clients_bad_limit_gets_a_400_that_names_it(serve, body, headers, named):
    ask = serve(ScriptedVllm(), STORED)
    status, message = ask(body, headers)
    assert (status, named in message, ask.middleware.governor.in_flight) == (400, True, 0)


def test_a_client_can_ask_for_less_and_never_for_more(serve):
    ask = serve(ScriptedVllm())
    assert [ask(), ask({}, AT_ONCE), ask({"metadata": {"max_latency": 1e-9}}, {"x-max-latency": "99"})] == [50, 0, 0]
    assert serve(ScriptedVllm(), MAX_THINKING="1e-9")({}, {"x-max-thinking": "99"}) == 0


def test_a_raw_completion_has_a_deadline_only_if_it_names_a_task_or_a_limit(serve):
    ask = serve(ScriptedVllm(), MAX_THINKING="1e-9")
    named = {}, {"x-task": "any"}, {"x-max-latency": "99"}
    assert [ask({}, headers, "/v1/completions") for headers in named] == [50, 0, 0]


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ({"images": ["one"]}, "multimodal"),
        ({"background": True}, "background"),
        ({"model": "Qwen/Qwen3.5-9B", "tools": [{}]}, "tool_call"),
        ({"include_reasoning": False, "structured_outputs": {"regex": "a"}}, "structured_output"),
    ],
)
def test_what_a_cut_would_harm_is_left_alone_and_counted(serve, body, reason):
    before = shown("requests_without_deadline_total", reason=reason)
    assert serve(ScriptedVllm())(body, AT_ONCE) == 50
    assert shown("requests_without_deadline_total", reason=reason) == before + 1


def test_a_new_policy_has_a_deadline_and_a_stored_one_gets_it_from_outside(serve):
    new = planned_policy("Table I", "p95")
    assert (new.deadline_s, new.command_line.endswith("--scheduling-policy priority")) == (30, True)
    assert planned_policy("Table I", "mean").deadline_s is policy(solve("paper", max_p95=15)).deadline_s is None
    assert serve(ScriptedVllm(), new.model_copy(update={"deadline_s": 1e-9}))({}, {"x-task": "gsm8k"}) == 0
    stored = new.model_copy(update={"deadline_s": None, "steering": new.with_deadline(1e-9).steering})
    assert serve(ScriptedVllm(), stored)({}, {"x-task": "gsm8k"}) == 50
    assert serve(ScriptedVllm(), stored)({}, {"x-task": "gsm8k"} | AT_ONCE) == 0


def test_the_environment_wins_over_a_policys_limit_and_the_gauges_show_the_cuts(serve):
    ask = serve(ScriptedVllm(), planned_policy("Table I", "p95").with_deadline(1e-9), MAX_P95="3000")
    assert ask({}, {"x-task": "gsm8k"}) == 50
    assert shown("latency_limit_seconds", statistic="p95") == 3000
    before = ask.middleware.governor.status()
    for _ in range(9):
        ask({}, {"x-task": "gsm8k"} | AT_ONCE)
    after = ask.middleware.governor.status()
    assert (
        after.budget_ratio == pytest.approx(0.1, abs=0.02) and after.expected_accuracy < before.expected_accuracy - 0.2
    )


def test_answers_that_outlast_the_limit_are_counted_and_named(serve, caplog):
    ask, before = serve(ScriptedVllm(), MAX_P95="1e-4"), shown("answers_over_limit_total")
    assert [ask() for _ in range(20)] == [0] * 20
    assert (shown("answers_over_limit_total") - before, shown("limit_out_of_reach")) == (20, 1)
    assert caplog.text.count("out of reach") == 1


def without(part):
    engine = ScriptedVllm()
    delattr(engine, part)
    return engine


@pytest.mark.parametrize(
    ("engine", "cause"),
    [(without("output_processor"), "output_processor"), (ScriptedVllm(has_markers=False), "parser")],
)
def test_an_unexpected_engine_is_named_once_and_the_budgets_hold(serve, caplog, engine, cause):
    engine.step = lambda: [reply.extend([WORD, CLOSE, None]) for reply in engine.replies.values()]
    ask = serve(engine, planned_policy("Table I", "p95"))
    assert [ask({}, AT_ONCE) for _ in range(3)] == [1] * 3
    assert all(each.sampling_params.thinking_token_budget > 50 for each in engine.added)
    assert caplog.text.count("NO DEADLINE") == 1 and cause in caplog.text


def test_a_surprise_at_a_cut_leaves_the_thought_running(serve, caplog, monkeypatch):
    monkeypatch.setattr("tests.support.scripted_vllm.Sampling.__copy__", lambda _: 1 / 0, raising=False)
    ask = serve(ScriptedVllm())
    assert [ask({}, AT_ONCE) for _ in range(2)] == [50, 50]
    assert caplog.text.count("NO DEADLINE") == 1


def test_priority_scheduling_is_asked_for_once_a_deadline_is(serve, caplog):
    ask = serve(ScriptedVllm(policy="fcfs"), STORED)
    ask()
    assert "--scheduling-policy priority" not in caplog.text
    assert [ask({}, AT_ONCE) for _ in range(2)] == [0, 0]
    assert caplog.text.count("--scheduling-policy priority") == 1


def test_an_engine_that_drains_is_sent_no_restart(serve):
    ask = serve(engine := ScriptedVllm())

    async def scene():
        request = asyncio.create_task(asking(ask.middleware, engine, {}, {"x-max-thinking": "0.01"}))
        await asyncio.sleep(0)
        engine.shutdown(timeout=60)
        return await request

    assert (asyncio.run(scene())[1].count(WORD), len(engine.added)) == (51, 1)


def test_cuts_resume_once_a_pause_has_ended_elsewhere(serve):
    ask = serve(engine := ScriptedVllm())
    ask()
    engine.pause_generation()
    assert ask({}, AT_ONCE) == 0


@pytest.mark.parametrize("turns", range(1, 4))
def test_a_client_that_leaves_during_the_swap_leaves_nothing_in_the_engine(serve, turns):
    ask = serve(engine := ScriptedVllm())

    async def scene():
        request = asyncio.create_task(asking(ask.middleware, engine, {}, AT_ONCE))
        for _ in range(turns):
            await asyncio.sleep(0)
        await engine.engine_core.abort_requests_async(["0"])
        request.cancel()
        await asyncio.sleep(0.01)

    asyncio.run(scene())
    assert (len(engine.added), engine.in_core) == (2, {})


def test_a_limit_that_is_raised_is_within_reach_at_once(serve, tmp_path):
    policy = Policy.read(STORED)
    ask = serve(ScriptedVllm(), policy.model_copy(update={"deadline_s": 1e-4, "steering": None}))
    assert [ask() for _ in range(20)] == [0] * 20 and shown("limit_out_of_reach") == 1
    (tmp_path / "policy.json").write_text(policy.model_copy(update={"deadline_s": 3000.0, "steering": None}).to_json())
    assert all(ask() for _ in range(20)) and shown("limit_out_of_reach") == 0
