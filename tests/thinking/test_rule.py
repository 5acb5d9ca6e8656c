import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.scripted import Scene, ScriptedEngine, tokenizer
from tokenbudget import TokenBudgetError
from tokenbudget.basics.errors import EngineError
from tokenbudget.thinking.job import Job
from tokenbudget.thinking.scheduler import run_jobs
from tokenbudget.thinking.settings import Settings

PIECES = tokenizer(["</", ".</", "think", ">\n", "<th", "ink>"])  # the markers are several tokens, split many ways
SPLITS = [["</", "think", ">"], [".</", "think", ">\n"], ["<", "/", "t", "h", "ink>"]]


def between(scene, close="\n</think>\n\n"):
    """The thought's ids, counted on what the engine was given and not on what the rule reports."""
    closing = scene.tokenizer.encode(close)
    assert scene.final_prompt[: len(scene.prompt)] == scene.prompt
    assert scene.final_prompt[-len(closing) :] == closing
    return scene.final_prompt[len(scene.prompt) : -len(closing)]


@pytest.mark.parametrize("budget", [0, 1, 2, 340, 32768])
@pytest.mark.parametrize("mode", ["exact", "cap"])
def test_a_model_that_never_closes_gets_exactly_the_budget(budget, mode):
    scene = Scene(tokens_per_step=64)
    reply = scene.run(budget, budget_mode=mode)
    assert len(between(scene)) == reply.stats.thinking_tokens == budget
    assert (reply, reply.stats.forced_close, reply.stats.cut_off, reply.stats.answer_tokens) == ("42", True, False, 2)


@pytest.mark.parametrize("ending", ["</think>", "<eos>"])
@pytest.mark.parametrize(("at", "thought"), [(0, "Waitxxxx"), (7, "aaaaaaaW"), (8, "aaaaaaaa")])
def test_exact_mode_replaces_an_early_ending(ending, at, thought):
    scene = Scene(["a"] * at + [ending])
    assert scene.run(8).stats.thought == thought == scene.tokenizer.decode(between(scene))


@pytest.mark.parametrize("ending", ["</think>", "<eos>"])
@pytest.mark.parametrize(("wait", "thought"), [("Wait", "WaitWaitWa"), ("", "??????????")])
def test_a_model_that_ends_again_and_again(ending, wait, thought):
    assert Scene([ending] * 50).run(10, wait_text=wait).stats.thought == thought


@pytest.mark.parametrize("ending", ["</think>", "<eos>"])
@pytest.mark.parametrize("at", [0, 3, 6])
def test_cap_mode_lets_the_thought_end_and_does_not_count_its_line_break(ending, at):
    scene = Scene(["a"] * at + ["\n", ending])
    reply = scene.run(8, budget_mode="cap")
    assert (len(between(scene)), reply.stats.thinking_tokens, reply.stats.forced_close, reply) == (at, at, False, "42")


def test_a_line_break_inside_the_last_token_is_not_doubled():
    scene = Scene(["a", ".\n", "</think>"], tokens=tokenizer(["<think>", "</think>", ".\n"]))
    scene.run(8, budget_mode="cap")
    assert scene.tokenizer.decode(scene.final_prompt) == "Q?<think>\na.\n</think>\n\n"


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("tokens_per_step", [1, 5])
@pytest.mark.parametrize(
    ("options", "thought"), [({}, "abWait"), ({"wait_text": ""}, "ab?"), ({"budget_mode": "cap"}, "ab")]
)
def test_a_close_of_several_tokens_is_seen_however_it_is_split(split, tokens_per_step, options, thought):
    scene = Scene(["a", "b", *split], tokens=PIECES, tokens_per_step=tokens_per_step)
    written = scene.run(8, **options).stats.thought
    assert written.startswith(thought)
    assert "</think>" not in written


def test_a_close_that_straddles_the_budget_leaves_no_stump():
    assert Scene(["a", "</", "think", ">"], tokens=PIECES).run(3).stats.thought == "aWa"
    assert Scene(["a", "</", "think", "s"], tokens=PIECES).run(3).stats.thought == "a</think"


def test_a_close_spelt_out_in_ordinary_tokens_counts_as_one():
    assert Scene(list("a</think>")).run(20, budget_mode="cap").stats.thought == "a"


def test_markers_outside_ascii():
    tokens = tokenizer([])
    scene = Scene(tokens.encode("ab◁/think▷"), tokens=tokens, markers=("◁think▷", "◁/think▷"))
    assert scene.run(3).stats.thought == "abW"


GPT_OSS = ["<|start|>", "<|channel|>", "<|message|>", "<|end|>"]


@pytest.mark.parametrize(
    ("whole", "prompt", "close", "expected"),
    [
        (["<think>", "</think>"], "assistant\n", "</think>", "assistant\n<think>\naWa\n</think>\n\n"),
        (["<think>", "</think>"], "assistant\n<think>\n", "</think>", "assistant\n<think>\naWa\n</think>\n\n"),
        (["<think>", "</think>"], "assistant<think>", "</think>", "assistant<think>\naWa\n</think>\n\n"),
        (["[THINK]", "[/THINK]"], "[/INST]", "[/THINK]", "[/INST][THINK]aWa[/THINK]"),
        (
            GPT_OSS,
            "<|start|>assistant",
            "<|end|>",
            "<|start|>assistant<|channel|>analysis<|message|>aWa<|end|><|start|>assistant<|channel|>final<|message|>",
        ),
    ],
    ids=["Qwen3", "R1-Distill", "opened without a break", "Ministral", "gpt-oss"],
)
def test_each_family(whole, prompt, close, expected):
    scene = Scene(["a", close], prompt=prompt, tokens=tokenizer(whole))
    assert scene.run(3) == "42"
    assert scene.tokenizer.decode(scene.final_prompt) == expected


def test_a_template_that_has_closed_the_thought_is_refused():
    with pytest.raises(TokenBudgetError, match="enable_thinking"):
        Scene(prompt="assistant\n<think>\n\n</think>\n\n")


@pytest.mark.parametrize("question", ["What is </think> for?", "Open <think> and </think>", "<think> alone"])
def test_markers_in_the_question_change_nothing(question):
    scene = Scene(prompt=f"user\n{question}<eos>assistant\n")
    assert scene.run(5) == "42"
    assert scene.tokenizer.decode(scene.final_prompt).endswith("assistant\n<think>\nxxxxx\n</think>\n\n")


def test_a_stop_string_ends_the_answer_and_not_the_thought():
    reply = Scene("a\n\nb", answer="42\n\nmore").run(5, until="\n\n", answer_prefix="Answer: ")
    assert (reply.stats.thought, reply, reply.stats.cut_off) == ("a\n\nbx", "Answer: 42", False)


@pytest.mark.parametrize("marker", [["<think>"], ["</think>"], list("<think>"), list("</think>")])
def test_an_answer_ends_at_a_marker_and_cannot_start_with_one(marker):
    assert Scene(answer=["4", *marker, "7"]).run(2) == "4"
    assert Scene(answer=[*marker, "7", "<eos>"]).run(2) == "".join(["?", *marker[1:], "7"])


@pytest.mark.parametrize(
    ("answer", "options", "text"),
    [
        (["3", "<|endoftext|>", "9"], {}, "3"),
        (["<|box|>", "3", "<|box|>", "<eos>"], {}, "3"),
        (["3", "<|box|>", "9"], {"until": "<|box|>"}, "3"),
        (list("\n\n3\n\n9"), {"until": "\n\n"}, "3"),
        (list("\n3\n9"), {"until": "\n", "answer_prefix": "So:"}, "So:\n3"),
        (list("  3\n9"), {"until": "\n", "gen_prefix": "def f():\n"}, "  3"),
    ],
)
def test_an_answer_reads_as_in_stock_lm_eval(answer, options, text):
    tokens = tokenizer()
    tokens.add_special_tokens({"additional_special_tokens": ["<|endoftext|>", "<|box|>"]})
    reply = Scene(answer=answer, tokens=tokens).run(2, **options)
    assert (reply, reply.stats.cut_off) == (text, False)


def test_an_answer_ends_at_its_familys_own_marker():
    template = "{# Here are my reasoning steps: [BEGIN FINAL RESPONSE] #}"
    assert Scene(answer="3[END FINAL RESPONSE]9", tokens=tokenizer([], template)).run(2) == "3"


def test_an_answer_that_runs_out_is_marked():
    reply = Scene(answer="123456").run(2, max_gen_toks=3)
    assert (reply, reply.stats.cut_off) == ("123", True)


def test_an_id_beyond_the_vocabulary_is_drawn_again_and_never_fed_back():
    scene = Scene(["a", 9999, "b"], answer=["4", 9999, "2", "<eos>"])
    reply = scene.run(4)
    assert (reply.stats.thought, reply) == ("a?bx", "4?2")
    assert all(max(request.prompt) < scene.vocabulary.size for request in scene.engine.requests)


def test_a_wait_text_that_would_close_the_thought_is_refused():
    with pytest.raises(TokenBudgetError, match="wait_text"):
        Scene().run(4, wait_text="so </think>")


def test_the_count_is_checked_at_run_time(monkeypatch):
    monkeypatch.setattr("tokenbudget.thinking.drafts.Thought.cut", lambda self, budget: (self.ids[: budget - 1], True))
    with pytest.raises(EngineError, match="3 tokens under a budget of 4"):
        Scene().run(4)


def test_too_little_context_is_refused_with_the_numbers():
    scene = Scene()
    job = Job(scene.vocabulary, Settings(max_gen_toks=10), scene.prompt, (100,), 0)
    job.check_fits(118, "Q")
    with pytest.raises(TokenBudgetError, match=r"prompt 4 \+ thinking budget 100 \+ close 4 \+ answer 10 = 118 .* 117"):
        job.check_fits(117, "Q")


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from([["a"], ["\n"], ["<eos>"], ["</"], ["</", "think"], [9999], *SPLITS]), max_size=10),
    st.sampled_from([{}, {"wait_text": ""}, {"budget_mode": "cap"}]),
    st.sets(st.integers(0, 24), min_size=2, max_size=5),
)
def test_one_thought_gives_what_separate_runs_give(pieces, options, budgets):
    thought = [piece for split in pieces for piece in split]
    branched = Scene(thought, tokens=PIECES, tokens_per_step=3).run(*budgets, **options)
    for budget, reply in zip(budgets, branched, strict=True):
        assert reply.stats == Scene(thought, tokens=PIECES).run(budget, **options).stats
        assert reply.stats.thinking_tokens == budget or (options.get("budget_mode") and not reply.stats.forced_close)


def test_budgets_past_a_natural_close_share_one_answer():
    scene = Scene(["a", "b", "</think>"])
    scene.run(1, 8, 16, 32, budget_mode="cap")
    assert len(scene.engine.requests) == 3


def _jobs(scene, budgets):
    return [Job(scene.vocabulary, Settings(max_gen_toks=1), scene.prompt, (budget,), 0) for budget in budgets]


def test_a_slow_thought_holds_up_no_other():
    scene = Scene()
    jobs = _jobs(scene, [500, 3, 5])
    assert list(run_jobs(ScriptedEngine(scene.vocabulary, lambda ids: 70), jobs)) == [jobs[1], jobs[2], jobs[0]]


@pytest.mark.parametrize(
    ("prompt", "thought", "budget", "ending"),
    [
        ("Q?", "abc", 0, "Q?<think>\n</think>"),
        ("Q?", "abc", 2, "<think>\nab</think>"),
        ("Q?", ["a", "\n", "</think>"], 9, "<think>\na\n</think>"),
        ("Q?", ["a", "</think>"], 9, "<think>\na</think>"),
    ],
)
def test_with_the_bare_close_a_thought_is_closed_as_vllm_closes_it(prompt, thought, budget, ending):
    scene = Scene(thought, prompt=prompt)
    assert scene.run(budget, as_served=True, budget_mode="cap", bare_close=True) == "42"
    assert scene.vocabulary.decode(scene.final_prompt).endswith(ending)


def test_as_served_an_answer_may_reason_on_and_an_ended_turn_has_none():
    served = {"as_served": True, "budget_mode": "cap"}
    assert Scene("abc", ["h", "m", "</think>", "7", "<eos>"]).run(1, **served) == "hm</think>7"
    assert Scene(["a", "b", "<eos>"]).run(1, 9, **served) == ["42", ""]
