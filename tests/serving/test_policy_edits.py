"""Policies that were edited by hand, and requests that vLLM reads more loosely than JSON does."""

import json
import logging
from copy import deepcopy

import pytest

from tests.serving.test_middleware import BUDGET, CHAT, POLICY, Server
from tests.support.engines import ROOT
from tokenbudget import TokenBudgetError
from tokenbudget.planning import Policy
from tokenbudget.policies.policy import ANSWER_TOKENS

STEERED = json.loads((ROOT / "tests/fixtures/format6/policy.json").read_text())
TASK = next(iter(STEERED["tasks"]))


@pytest.fixture
def serve(tmp_path):
    def start(policy):
        (tmp_path / "policy.json").write_text(json.dumps(policy))
        return Server(tmp_path / "policy.json")

    return start


@pytest.mark.parametrize("limit", [100.0, "100", " 100 ", "100.0"])
def test_a_limit_counts_however_it_is_written(serve, limit):
    server = serve(POLICY)
    assert (
        server.given({"max_tokens": limit}, "数学")[BUDGET] == server.given({"max_tokens": 100}, "数学")[BUDGET] < 100
    )


def test_gpt_oss_gets_its_measured_effort_and_no_budget_beside_a_schema(serve):
    fields = {BUDGET: 10, "chat_template_kwargs": {"reasoning_effort": "high"}}
    policy = {"format": 4, "tasks": {"t": fields}, "server_flags": ["--reasoning-parser", "openai_gptoss"], "notes": []}
    server = serve(policy)
    assert Policy(**policy).apply("t", {})["reasoning_effort"] == server.given({}, "t")["reasoning_effort"] == "high"
    assert server.given({})["reasoning_effort"] == "high"
    assert server.given({"reasoning_effort": "low"}, "t")["reasoning_effort"] == "low"
    assert server.given({}, "t", "/v1/messages")["output_config"] == {"effort": "high"}
    with_a_schema = {"response_format": {"type": "json_schema"}}
    assert BUDGET not in server.given(with_a_schema, "t", CHAT)
    other = serve(policy | {"server_flags": []}).given(with_a_schema, "t")
    assert (other[BUDGET], "reasoning_effort" in other) == (10, False)


def test_an_edit_that_has_no_effect_is_not_said_to_apply(serve, caplog):
    caplog.set_level(logging.WARNING)
    server, edited = serve(STEERED), deepcopy(STEERED)
    edited["tasks"][TASK][BUDGET] = 3
    server.path.write_text(json.dumps(edited))
    server.given({}, TASK)
    assert f"come from steering.budgets.{TASK}" in caplog.text and "now applies" not in caplog.text
    edited["steering"]["budgets"][TASK] = [3] * len(edited["steering"]["log_costs"])
    server.path.write_text(json.dumps(edited))
    assert server.given({}, TASK)[BUDGET] == 3 and "now applies" in caplog.text


@pytest.mark.parametrize("field", [{"n": 0}, {"seed": 0.5}, {"stop": 1}, {"min_tokens": -1}, {"top_p": 5}])
def test_a_field_that_vllm_would_refuse_in_every_request_does_not_load(serve, field):
    with pytest.raises(TokenBudgetError, match=next(iter(field))):
        serve(POLICY | {"tasks": POLICY["tasks"] | {"easy": {BUDGET: 10} | field}})


def edits(node):
    """Copies with one value replaced, or one key added."""
    yield from ([], {}, None, -1, 10**400, 1e308, -1e308, 1e-320)
    if isinstance(node, dict):
        yield from (node | {"other": value} for value in ([], [1], 10**400))
        yield from (node | {key: edited} for key, value in node.items() for edited in edits(value))
    elif isinstance(node, list) and node:
        yield from ([edited, *node[1:]] for edited in edits(node[0]))
        yield from ([*node[:-1], edited] for edited in edits(node[-1]))


def test_a_policy_that_loads_serves_every_request(serve):
    loaded = 0
    for edited in edits(STEERED):
        try:
            server = serve(edited)
        except TokenBudgetError:
            continue
        loaded += 1
        for task in (TASK, None, TASK):
            given = server.given({"messages": []}, task)
            assert 0 <= given[BUDGET] < 2**31 and 0 < given.get("max_tokens", 1) < 2**32, edited
        server.middleware.governor.status()
    assert loaded > 20


@pytest.mark.parametrize(("budget", "allowance"), [(400, 1700), (2100, ANSWER_TOKENS), (3000, ANSWER_TOKENS)])
def test_a_budget_that_is_raised_by_hand_leaves_an_answer_and_the_log_says_how_long(serve, caplog, budget, allowance):
    policy = {"format": 5, "tasks": {"t": {BUDGET: 100, "max_tokens": 2100}}, "server_flags": [], "notes": []}
    server = serve(policy)
    server.path.write_text(json.dumps(policy | {"tasks": {"t": {BUDGET: budget, "max_tokens": 2100}}}))
    given = server.given({}, "t")
    assert (given[BUDGET], given["max_tokens"]) == (budget, budget + allowance)
    assert f"now have {allowance} tokens, where they had 2000" in caplog.text
    assert server.given({"max_tokens": 300}, "t")[BUDGET] == 200
