from pathlib import Path

import pytest

from tokenbudget import TokenBudgetError
from tokenbudget.thinking.markers import THINK, find_markers
from tokenbudget.thinking.settings import asks_for_budget, overridden, parse_settings
from tokenbudget.thinking.timing import batch_slowdown


@pytest.mark.parametrize(
    ("gen_kwargs", "cause"),
    [
        ({"thinking_budget": -1}, "thinking_budget is -1"),
        ({"thinking_budget": 3.5}, "thinking_budget is 3.5"),
        ({"thinking_budget": True}, "a number is needed"),
        ({"thinking_budget": "auto"}, "thinking_budget is 'auto'"),
        ({"thinking_budget": float("nan")}, "thinking_budget is nan"),
        ({"thinking_bugdet": 5}, "did you mean thinking_budget"),
        ({"thinking-budget": 5}, "did you mean thinking_budget"),
        ({"thinking_budget": 5, "budget_mode": "exakt"}, "'exact' or 'cap'"),
        ({"thinking_budget": 5, "budgetmode": "cap"}, "did you mean budget_mode"),
        ({"thinking_budget": 5, "thinking_token_budget": 5}, "unknown key thinking_token_budget"),
        ({"thinking_budget": 5, "temperature": -1}, "temperature is -1"),
        ({"thinking_budget": 5, "num_beams": 4}, "num_beams=4 cannot hold"),
        ({"thinking_budget": 5, "top_p": 0}, "top_p is 0"),
        ({"thinking_budget": 5, "presence_penalty": 3}, "presence_penalty is 3"),
        ({"thinking_budget": None}, "thinking_budget is None"),
        ({"budget_mode": "cap"}, "Add --gen_kwargs thinking_budget=N"),
    ],
)
def test_bad_settings_are_named(gen_kwargs, cause):
    assert asks_for_budget(gen_kwargs)
    with pytest.raises(TokenBudgetError, match=cause):
        parse_settings(gen_kwargs)


@pytest.mark.parametrize("gen_kwargs", [None, {"until": []}, {"thinking_token_budget": 5}, {"max_tokens_thinking": 5}])
def test_other_settings_are_left_alone(gen_kwargs):
    assert not asks_for_budget(gen_kwargs)


@pytest.mark.parametrize(
    ("given", "temperature"), [({}, 0.1), ({"do_sample": False}, 0), ({"do_sample": False, "temperature": 0.6}, 0.6)]
)
def test_temperature(given, temperature):
    assert parse_settings({"thinking_budget": 1} | given).temperature == temperature


def test_settings_that_change_nothing_are_taken():
    plain = {"thinking_budget": 1, "temperature": 0}
    neutral = {"num_beams": 1, "n": 1, "repetition_penalty": 1.0, "presence_penalty": 0, "skip_special_tokens": False}
    assert parse_settings(plain | neutral | {"top_p": 0, "top_k": None}) == parse_settings(plain)
    assert parse_settings(plain | {"until": ["."], "stop": "Q:"}).until == (".", "Q:")


def test_of_stock_tasks_only_beam_search_is_refused():
    import lm_eval.tasks
    from lm_eval.tasks._yaml_loader import load_yaml

    taken, refused = 0, []
    for path in Path(lm_eval.tasks.__file__).parent.rglob("*"):
        if path.is_file() and path.suffix not in (".py", ".pyc", ".md") and b"generation_kwargs" in path.read_bytes():
            given = load_yaml(path, resolve_func=False, recursive=False).get("generation_kwargs") or {}
            try:
                taken += bool(parse_settings(given | {"thinking_budget": 8}))
            except TokenBudgetError:
                refused.append(given)
    assert taken > 400
    assert [given for given in refused if given.get("num_beams", 1) == 1] == []


def test_markers_come_from_the_user_then_the_template_then_the_vocabulary():
    assert find_markers({"</think>"}, "[THINK] and [/THINK]").end == "[/THINK]"
    assert find_markers(set(), "") == THINK == find_markers(set(), "", end="</think>")
    assert find_markers({"</think>"}, "", "<a>", "</a>").end == "</a>"
    with pytest.raises(TokenBudgetError, match="think_start_token"):
        find_markers(set(), "", end="</a>")


def test_batch_slowdown_recovers_the_slope():
    assert batch_slowdown({n: 0.05 * (1 + 0.099 * (n - 1)) for n in (1, 2, 4, 16)}) == pytest.approx(0.099)
    assert batch_slowdown({1: 0.05}) is None


def test_as_served_drops_what_a_task_would_force_and_refuses_it_from_the_user():
    task = {"answer_prefix": "Answer:", "until": ["\n"], "max_gen_toks": 32, "thinking_budget": 5}
    served = parse_settings(overridden(task, {"as_served": True}))
    assert (served.budget_mode, served.forced_text, served.until, served.max_gen_toks) == ("cap", "", (), 1024)
    assert parse_settings(overridden(task, {"as_served": True, "max_tokens": 9})).max_gen_toks == 9
    for conflict in ({"answer_prefix": "So"}, {"budget_mode": "exact"}):
        with pytest.raises(TokenBudgetError, match="what a server generates"):
            parse_settings(overridden(task, {"as_served": True} | conflict))
