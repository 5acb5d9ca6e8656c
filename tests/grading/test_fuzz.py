"""Whatever a model writes, it gets a verdict. Whatever the gold answer, a verdict or a TokenBudgetError."""

from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tokenbudget import TokenBudgetError, grade

PIECES = [
    *(r"\boxed{", r"\text{", r"\frac", r"\sqrt", r"\binom", r"\times", r"\pi", r"\(", r"\)", "10^{99}", "1e99", "300"),
    *("Answer: ", "The answer is ", " or ", " is ", "Wait, ", "</think>", "答案", "million", "**", "```", "f(", "yes"),
    *"{}()[]$^!_=+-*/\\.,:'\" \n019ABIxe%²٣½万\0\ud800",
]
TEXTS = st.lists(st.sampled_from(PIECES) | st.text(max_size=2), max_size=14).map("".join)
GOLDS = [("number", "1"), ("choice", "A"), ("literal", "[1]"), ("math", "x"), ("text", "ab")]
GOLDS += [("bbh", "yes"), ("bbh", "] )"), ("bbh", "ab cd")]
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)


@pytest.mark.parametrize(("grader", "gold"), GOLDS)
@seeded
@given(cue=st.sampled_from(["", "Answer: ", r"\boxed{"]), text=TEXTS, options=st.lists(TEXTS, max_size=2))
def test_any_response_gets_a_verdict(grader, gold, cue, text, options):
    verdict = grade(grader, cue + text, gold, options=options)
    assert verdict.answer is not None or not verdict.correct


@pytest.mark.parametrize("grader", ["number", "choice", "literal", "math", "text", "bbh"])
@seeded
@given(gold=TEXTS)
def test_any_gold_answer_is_refused_or_is_not_met_by_silence(grader, gold):
    with suppress(TokenBudgetError):
        assert not grade(grader, "", gold).correct


@seeded
@given(st.fractions(-(10**9), 10**9, max_denominator=999), st.sampled_from(["number", "math"]))
def test_a_fraction_equals_itself_and_not_its_neighbour(value, grader):
    response = rf"\boxed{{{'- ' * (value < 0)}\frac{{{abs(value.numerator)}}}{{{value.denominator}}}}}"
    assert grade(grader, response, str(value)).correct
    assert not grade(grader, response, str(value + 1)).correct
