"""Which close a server writes, and when it leaves the close to vLLM."""

import asyncio
import logging
from types import SimpleNamespace

import pytest

from tests.serving.test_time_limits import AT_ONCE, STORED, asking, shown
from tests.support.scripted_vllm import CLOSE, OPEN, TOKENIZER, TURN, WORD, ScriptedVllm
from tokenbudget.basics.provenance import MeasuredClose
from tokenbudget.planning import Policy
from tokenbudget.serving import BudgetMiddleware

THREE = {"thinking_token_budget": 3}
OURS, BARE = "<think>www\n</think>\n\nw", "<think>www</think>w"


@pytest.fixture
def serve(monkeypatch, tmp_path, caplog):
    """Returns a function that asks, and gives the reply's text."""
    caplog.set_level(logging.INFO)

    def start(engine, close=None, **environment):
        for name, value in ({"MAX_P95": "3000"} | environment).items():
            monkeypatch.setenv(f"TOKENBUDGET_{name}", value)
        if close:
            (tmp_path / "policy.json").write_text(Policy.read(STORED).model_copy(update={"close": close}).to_json())
        middleware = BudgetMiddleware(engine.application, tmp_path / "policy.json" if close else None)
        return lambda *given: TOKENIZER.decode(asyncio.run(asking(middleware, engine, *given))[1])

    return start


def measured(phrase="", text=None):
    return MeasuredClose(text or f"{phrase}\n</think>\n\n", phrase, 4 + len(phrase), as_served=True)


@pytest.mark.parametrize("stride", [1, 3, 9])
def test_a_budget_is_kept_however_many_tokens_a_step_brings(serve, stride):
    assert serve(engine := ScriptedVllm(stride=stride))(THREE) == OURS
    assert (len(engine.added), engine.in_core) == (2, {})


def test_a_request_that_is_due_while_it_waits_gets_the_close_too(serve):
    assert serve(ScriptedVllm())({}, AT_ONCE) == "<think>\n</think>\n\nw"


def test_an_earlier_policy_is_served_with_the_templates_close(monkeypatch):
    engine = ScriptedVllm()
    assert TOKENIZER.decode(asyncio.run(asking(BudgetMiddleware(engine.application, STORED), engine, THREE))[1]) == OURS


@pytest.mark.parametrize(
    ("close", "environment", "phrase", "warnings"),
    [
        (None, {"CLOSING_TEXT": " So."}, " So.", []),
        (measured(" So."), {}, " So.", []),
        (measured(" So."), {"CLOSING_TEXT": " So."}, " So.", []),
        (measured(" So."), {"CLOSING_TEXT": ""}, "", ["wins over the policy's", "measured with another close"]),
        (measured(text="</think>"), {}, "", ["measured with another close"]),
    ],
)
def test_the_environment_wins_over_the_policy(serve, caplog, close, environment, phrase, warnings):
    assert serve(ScriptedVllm(), close, **environment)(THREE) == f"<think>www{phrase}\n</think>\n\nw"
    warned = [each.getMessage() for each in caplog.records if each.levelno >= logging.WARNING]
    assert all(part in said for part, said in zip(warnings, warned, strict=True))
    assert f"Close: {phrase + chr(10) + '</think>' + 2 * chr(10)!r}" in caplog.text


def test_a_closing_text_with_a_marker_stops_the_start(vllm_installed, monkeypatch):
    from uvicorn import Config
    from uvicorn.lifespan.on import LifespanOn

    monkeypatch.setenv("TOKENBUDGET_CLOSING_TEXT", "Done.</think>")
    engine = ScriptedVllm()

    async def start():
        async def app(scope, receive, send):
            await BudgetMiddleware(engine.application)(scope | {"app": engine.app}, receive, send)

        lifespan = LifespanOn(Config(app, log_config=None))
        await lifespan.startup()
        return lifespan.should_exit

    assert asyncio.run(start())


def test_a_token_that_ends_the_turn_starts_none(serve, caplog):
    """GLM ends its turn with the token that opens the user's."""
    engine = ScriptedVllm(answer=(WORD, TURN))
    engine.vllm_config.model_config = SimpleNamespace(try_get_generation_config=lambda: {"eos_token_id": [TURN]})
    assert serve(engine)(THREE) == OURS + "<turn>" and "new turn" not in caplog.text


def test_a_marker_that_the_model_has_begun_is_only_completed(serve):
    engine = ScriptedVllm()
    for name in ("reasoning_end_token_ids", "natural_reasoning_end_token_ids"):
        setattr(engine.vllm_config.reasoning_config, name, [WORD, CLOSE])
    assert serve(engine)(THREE) == BARE and engine.added[-1].prompt_token_ids[-2:] == [WORD, CLOSE]


def test_a_closing_text_leaves_the_answer_its_room_in_a_clients_max_tokens(serve):
    ask = serve(ScriptedVllm(), measured("x" * 30))
    thought, _, answer = ask({"max_tokens": 60}).partition("</think>")
    assert (thought.count("w"), thought.count("x"), answer) == (60 - 30 - 24, 30, "\n\nw")


def test_the_operators_end_string_is_left_as_it_is(serve, caplog):
    engine = ScriptedVllm()
    engine.vllm_config.reasoning_config.reasoning_end_str = "Enough.</think>"
    assert (serve(engine, CLOSING_TEXT=" So.")(THREE), len(engine.added)) == (BARE, 1)
    assert "writes no closing text" in caplog.text and "bare close" not in caplog.text


def test_an_end_string_that_only_names_the_marker_is_no_close_of_the_operators(serve):
    engine = ScriptedVllm()
    engine.vllm_config.reasoning_config.reasoning_end_str = "</think>"
    assert serve(engine)(THREE) == OURS


@pytest.mark.parametrize(
    ("body", "policy", "reason"),
    [
        ({"images": ["one"]}, "priority", "multimodal"),
        ({"extra_args": {"kv_transfer_params": {}}}, "priority", "kv_transfer"),
        ({}, "fcfs", "no_priority_scheduling"),
        ({"stop_token_ids": [CLOSE]}, "priority", "stop_token"),
        ({"stop": ["\n\n"]}, "priority", "stop_token"),
        ({"max_tokens": 8}, "priority", "max_tokens"),
    ],
)
def test_where_a_restart_is_unsafe_vllms_close_stands_and_is_counted(serve, caplog, body, policy, reason):
    ask, before = serve(engine := ScriptedVllm(policy=policy)), shown("bare_closes_total", reason=reason)
    assert [ask(THREE | body), ask(THREE | body), ask(body).count("w")] == [BARE, BARE, 51]
    assert (shown("bare_closes_total", reason=reason) - before, len(engine.added)) == (2, 3)
    assert caplog.text.count("left a thought to vLLM's bare close") == 1


def test_no_line_break_comes_before_an_answer_under_a_grammar(serve):
    body = THREE | {"structured_outputs": {"regex": "w"}, "stop": ["\n\n"]}
    assert serve(engine := ScriptedVllm())(body) == "<think>www\n</think>w"
    assert engine.added[-1].reasoning_ended


def test_a_restart_goes_to_the_engine_that_holds_the_thought(serve):
    engine = ScriptedVllm()
    vars(engine.engine_core).update(core_engines=[b"a", b"b", b"c"], reqs_in_flight={"0": b"c"})
    serve(engine)(THREE)
    assert [each.data_parallel_rank for each in engine.added] == [None, 2]


@pytest.mark.parametrize(
    ("window", "is_hybrid", "interval", "warns"),
    [(128, False, 0, True), (None, True, 0, True), (128, True, None, False), (None, False, 0, False)],
)
def test_a_model_whose_thought_leaves_the_cache_gets_a_warning(serve, caplog, window, is_hybrid, interval, warns):
    engine, model = (
        ScriptedVllm(),
        {"try_get_generation_config": dict, "is_hybrid": is_hybrid, "is_attention_free": False},
    )
    engine.vllm_config.model_config = SimpleNamespace(get_sliding_window=lambda: window, **model)
    engine.vllm_config.cache_config = SimpleNamespace(
        enable_prefix_caching=True, prefix_cache_retention_interval=interval
    )
    serve(engine)(THREE)
    assert ("--prefix-cache-retention-interval None" in caplog.text) == warns


@pytest.mark.parametrize(("token", "broken"), [(OPEN, 12), (TURN, 12), (WORD, 0)])
def test_broken_closes_are_counted_and_the_log_names_the_remedy(serve, caplog, token, broken):
    ask, before = serve(ScriptedVllm(answer=(WORD, token))), shown("broken_closes_total", closed_by="budget")
    for _ in range(12):
        ask(THREE)
    assert shown("broken_closes_total", closed_by="budget") - before == broken
    assert caplog.text.count("Set TOKENBUDGET_CLOSING_TEXT") == (2 if broken else 0)


@pytest.mark.parametrize(
    ("fields", "broken"), [({"ignore_eos": True}, 0), ({"min_tokens": 40}, 0), ({"min_tokens": 1}, 1)]
)
def test_a_client_that_forces_the_model_past_its_turn_shows_no_broken_close(serve, fields, broken):
    ask, before = serve(ScriptedVllm(answer=(WORD, TURN))), shown("broken_closes_total", closed_by="budget")
    ask(THREE | fields)
    assert shown("broken_closes_total", closed_by="budget") - before == broken


def test_answers_that_are_not_judged_do_not_hide_a_broken_close(serve, caplog):
    ask = serve(ScriptedVllm(answer=(WORD, TURN)))
    for _ in range(100):  # as from a load test
        ask(THREE | {"ignore_eos": True})
    ask(THREE)
    assert "1 of 1 answers" in caplog.text
