"""The close that a sweep writes, and a thought that is left to the model to open."""

from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support.scripted import Scene, ScriptedEngine, tokenizer
from tokenbudget import TokenBudgetError
from tokenbudget.thinking.close import Close
from tokenbudget.thinking.job import Job
from tokenbudget.thinking.scheduler import run_jobs
from tokenbudget.thinking.settings import Settings, parse_settings
from tokenbudget.thinking.timing import run_alone
from tokenbudget.thinking.vocabulary import Vocabulary

SERVED = {"as_served": True, "budget_mode": "cap"}
TURNS = "{% for each in messages %}<user>{{ each.content }}<eos>{% endfor %}{{ '<model>' * add_generation_prompt }}"


def test_smollm3s_own_close_and_turns(smollm3_tokenizer):
    from transformers import AutoTokenizer

    tokens = AutoTokenizer.from_pretrained(smollm3_tokenizer)
    vocabulary = Vocabulary(tokens, [tokens.eos_token_id])
    pieces = [vocabulary.decode([each]) for each in Close.resolved(vocabulary, "\n\nTime is up.").ids(vocabulary)]
    assert pieces == ["\n\n", "Time", " is", " up", ".\n", "</think>", "\n"]
    assert vocabulary.decode(list(vocabulary.turn_starts)) == "<|im_start|>"


@pytest.mark.parametrize(
    ("name", "whole", "close"),
    [
        ("qwen3", ("<think>", "</think>"), "\n</think>\n\n"),
        ("glm4moe", ("<think>", "</think>"), "</think>\n"),
        ("gptoss", ("<|channel|>", "<|message|>", "<|end|>"), "<|end|><|start|>assistant<|channel|>final<|message|>"),
    ],
)
def test_the_close_is_the_templates_own(require, name, whole, close):
    require(find_spec("trl"), "needs trl's chat templates, which `make test` installs")
    template = (Path(find_spec("trl").origin).parent / f"chat_templates/{name}.jinja").read_text()
    assert Close.resolved(Vocabulary(tokenizer(whole, template), [])).text == close


@pytest.mark.parametrize(
    ("budget", "settings", "ending"),
    [
        (2, SERVED, "<think>\nab\n</think>\n\n"),
        (0, SERVED, "<think>\n\n</think>\n\n"),
        (2, SERVED | {"closing_text": " So."}, "<think>\nab So.\n</think>\n\n"),
        (9, SERVED | {"closing_text": " So."}, "<think>\nabc</think>"),
        (2, {"closing_text": " So.", "answer_prefix": "A:"}, "<think>\nab So.\n</think>\n\nA:"),
        (0, {"closing_text": " So."}, "<think>\n So.\n</think>\n\n"),
    ],
)
def test_a_closing_text_comes_only_before_a_forced_close_and_is_no_part_of_the_budget(budget, settings, ending):
    scene = Scene([*"abc", "</think>"])
    assert scene.run(budget, **settings).stats.thinking_tokens == min(budget, 3)
    assert scene.vocabulary.decode(scene.final_prompt).endswith(ending)


@pytest.mark.parametrize(
    ("given", "cause"),
    [({"bare_close": True}, "needs as_served"), (SERVED | {"bare_close": True, "closing_text": "So"}, "leave one out")],
)
def test_closes_that_cannot_be_are_refused(given, cause):
    with pytest.raises(TokenBudgetError, match=cause):
        parse_settings(given | {"thinking_budget": 1})


@pytest.mark.parametrize(
    ("token", "is_broken"), [("</think>", True), ("<think>", True), ("<user>", True), ("<model>", True), ("x", False)]
)
def test_an_answer_that_thinks_on_or_starts_a_turn_is_marked(token, is_broken):
    tokens = tokenizer(("<think>", "</think>", "<user>", "<model>"), TURNS)
    assert Scene("abc", ["4", token, "<eos>"], tokens=tokens).run(2, **SERVED).stats.broken_close == is_broken


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize(
    ("written", "thought", "answer"),
    [
        ("<think>\nabc\n</think>\n\n4", "abc", "4"),
        ("Hm. <think>\nabc\n</think>\n\n4", "abc", "4"),
        ("<think></think>4", "", "4"),
        ("4", "", "4"),
        ("It takes more than 24 tokens to say 4", "", "It takes more than 24 tokens to say 4"),
    ],
)
def test_as_served_the_model_decides_whether_it_thinks(written, thought, answer, alone):
    scene = Scene()
    prompt, reply = scene.tokenizer.encode("Q?"), scene.tokenizer.encode(f"{written}<eos>")
    engine = ScriptedEngine(scene.vocabulary, lambda ids: reply[len(ids) - len(prompt)])
    job = Job(scene.vocabulary, Settings(**SERVED), scene.prompt, (9, 20), 0, unopened_prompt=prompt)
    run_alone(engine, job) if alone else list(run_jobs(engine, [job]))
    for found in (job.reply(budget, timed=alone) for budget in job.budgets):
        assert (found, found.stats.thought, found.stats.did_not_think) == (answer, thought, not thought)
        assert not (found.stats.forced_close or found.stats.cut_off)
    resumed = Job(scene.vocabulary, job.settings, scene.prompt, (30,), 0, job.state, prompt)
    assert [each.reply(30) for each in run_jobs(engine, [resumed])] == [answer]
