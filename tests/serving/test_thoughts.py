import pytest

from tokenbudget.serving.thoughts import Generation, MarkerIds, Moment

# A character is a token. The model closes with "</>", and vLLM with a phrase before that.
MARKERS = MarkerIds(list(b"<t>"), [list(b"So:</>"), list(b"</>")], turn_starts=frozenset(b"|"))
NOW = Moment(1.0, 0.01)


def after(prompt, output, budget=None):
    generation = Generation(MARKERS, list(prompt.encode()), budget)
    generation.read(list(output.encode()), NOW)
    return generation


@pytest.mark.parametrize(
    ("prompt", "output", "budget", "can_be_cut", "closed_by"),
    [
        ("Q", "", None, True, None),
        ("Q", "<t", None, False, None),
        ("Q", "<t>abc", None, True, None),
        ("Q<t>", "abc", None, True, None),
        ("<t>a</> an earlier turn", "<t>abc", None, True, None),
        ("Q", "no thought", None, False, None),
        ("Q", "<t>abc</", None, False, None),
        ("Q", "<t>abc</x", None, True, None),
        ("Q", "<t>abc", 3, False, None),
        ("Q", "<t>abcSo:</>A", 3, False, "budget"),
        ("Q", "<t>abc</>A", 4, False, "model"),
        ("Q", "<t>a</>The tag <t> opens", None, False, "model"),
        ("Q<t></>\n\n", "The tag <t> opens", None, False, None),
        ("Q<t></>\n\n", "", None, False, None),
        ("What is <t> for?|", "a tag", 2, False, None),
        ("What is <t> for?|", "<t>a</>", 2, False, "model"),
        ("Q", "<t>a<t>", 4, False, None),
        ("What is </>|", "", None, True, None),
        ("Every message ends in </>", "<t>abc", None, True, None),
    ],
)
def test_only_what_waits_or_thinks_can_be_cut(prompt, output, budget, can_be_cut, closed_by):
    generation = after(prompt, output, budget)
    assert (generation.can_be_cut, generation.closed_by) == (can_be_cut, closed_by)


@pytest.mark.parametrize(
    ("prompt", "output", "budget"),
    [("Q", "<t>abc", 3), ("Q<t>\n", "abc", 4), ("What is <t> for?", "", 0)],
)
def test_a_cut_goes_on_under_a_budget_that_is_just_spent(prompt, output, budget):
    assert after(prompt, output, 9).budget_that_closes_now == budget


def test_a_thought_is_cut_once():
    generation = after("Q", "<t>abc")
    generation.note_cut(NOW)
    assert not generation.can_be_cut
    generation.read(list(b"So:</>A"), NOW)
    assert (generation.closed_by, generation.tokens_when_cut) == ("deadline", 3)


@pytest.mark.parametrize(
    ("answer", "is_broken"), [("A", False), ("A</>B", True), ("<t>", True), ("A|user", True), ("1 < 2 > 0", False)]
)
def test_an_answer_that_thinks_on_or_starts_a_turn_shows_a_broken_close(answer, is_broken):
    assert after("Q", f"<t>abc</>{answer}").has_broken_close == is_broken
