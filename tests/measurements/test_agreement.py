import itertools
import re

import numpy as np
import pytest

from tokenbudget import TokenBudgetError, load, solve
from tokenbudget.basics.agreement import agreement
from tokenbudget.grading import is_same_answer, read_answer

HEADER = "task,question,repeat,budget,answer\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="answers.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


def settling(task="own", repeats=3):
    """Each thought guesses until it has had the tokens that its question needs."""
    rng, rows = np.random.default_rng(0), []
    for question, repeat, budget in itertools.product(range(40), range(repeats), (0, 10, 20, 40, 80)):
        rows.append(f"{task},q{question},{repeat},{budget},{question if budget > question else rng.integers(99)}\n")
    return HEADER + "".join(rows)


@pytest.mark.parametrize(
    ("answer", "others", "score"),
    [("a", "aab", 1), ("b", "aab", 0), ("a", "ab", 0.5), ("a", "aabbccd", 1 / 3), ("a", [None, None, "a"], 1)],
)
def test_ties_favour_no_answer_or_order(answer, others, score):
    assert {agreement(answer, order) for order in itertools.permutations(others)} == {score}
    assert agreement(None, others) == agreement(None, [None, None]) == 0


@pytest.mark.parametrize(
    ("grader", "first", "second", "are_same"),
    [
        ("math", r"\boxed{0.5}", r"\boxed{\frac{1}{2}}", True),
        ("math", r"\boxed{x+1}", r"\boxed{x+2}", False),
        ("number", r"\boxed{1,000}", "The answer is 1000.0", True),
        ("choice", "Answer: (B)", "Answer: blue", True),
        ("literal", "Answer: {'a': [1, 2]}", 'Answer: {"a":[1,2]}', True),
        ("text", "Answer: The Hague.", "Answer: the hague", True),
        ("text", "Answer: Paris", "Answer: Rome", False),
        ("bbh", "Answer: Yes", "Answer: No", False),
    ],
)
def test_the_grader_says_which_answers_are_equal(grader, first, second, are_same):
    options = ("red", "blue") if grader == "choice" else ()
    answers = [read_answer(grader, each, options=options) for each in (first, second)]
    assert None not in answers and is_same_answer(grader, *answers, options=options) == are_same


def test_a_thought_is_never_its_own_reference(saved):
    found = load(saved(HEADER + "t,1,0,9, x\nt,1,1,9,y\nt,1,2,9,y\nt,1,0,0,y\nt,1,1,0,\nt,1,2,0,None\nt,2,0,9,z"))
    assert found.scores["correct"].tolist() == [0, 0.5, 0.5, 1, 0, 0]
    assert "1 questions are left out" in found.warnings[0] and "seldom agrees with itself" in found.warnings[1]


def test_thoughts_that_were_still_cut_make_a_weak_reference(saved):
    table = HEADER.replace("\n", ",thinking_tokens\n") + "t,1,0,9,x,9\nt,1,1,9,x,9\nt,1,2,9,x,4"
    assert ["67% of the thoughts were still cut" in each for each in load(saved(table)).warnings] == [True]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (settling(repeats=2), "at least 3 repeats"),
        (settling() + "own,q1,0,80,other\n", "another answer than"),
        (HEADER.replace("\n", ",gold\n") + "t,1,0,9,x,x", "no accuracy"),
        (HEADER + "t,1,0,9,\nt,1,1,9,\nt,1,2,9,", "every answer of t is empty"),
    ],
    ids=["two repeats", "two answers", "a gold column", "no answers"],
)
def test_bad_tables_name_the_cause(saved, table, cause):
    with pytest.raises(TokenBudgetError, match=cause):
        load(saved(table))


def test_people_read_agreement_and_programs_read_accuracy(saved, cli, tmp_path):
    options = ("--server", "batching", "--profile", "example", "--resamples", 50, "--queries", 500)
    done = cli("report", saved(settling()), *options, "--output", tmp_path / "report")
    page = re.sub(r"<[^>]*>", "", (tmp_path / "report/report.html").read_text())
    for text in (done.stdout, page, cli("simulate", tmp_path / "answers.csv", *options).stdout):
        assert "Agreement" in text and not re.search("(?i)accura(?!cy–Latency)", text)
    assert '"accuracy"' in (tmp_path / "report/plan.json").read_text()


def test_a_plan_that_mixes_the_scores_says_so(saved):
    graded = "task,budget,accuracy,n\n" + "".join(f"gold,{10 * n},0.{n + 1},99\n" for n in range(4))
    sources = saved(settling()), saved(graded, "graded.csv")
    server = {"server": "batching", "profile": "example"}
    assert "For own it is agreement" in solve(load(*sources), **server).provenance.label
    assert solve(load(*sources), **server, mix={"gold": 1}).provenance.score_name == "accuracy"
    with pytest.raises(TokenBudgetError, match="own is graded in"):
        load(sources[0], saved(graded.replace("gold", "own"), "graded.csv"))


@pytest.mark.parametrize(
    ("cells", "grader", "agree"),
    [
        (["7", "7.0", "7."], None, True),
        (["Paris", "paris.", "PARIS"], None, True),
        (['"1,000"', "1000", "+1000"], None, True),
        (["7", "70", "0.7"], None, False),
        *(([cell] * 3, grader, False) for cell in ("[invalid]", "None", "NaN") for grader in (None, "number", "math")),
        (["None"] * 3, "literal", True),
        (["1/2", "0.5", "So the answer is $0.50."], "number", True),
        (["New York", "new york.", "Answer: New York"], "text", True),
        (["(B)", "B", "B."], "choice", True),
    ],
)
def test_which_cells_of_a_table_agree(saved, cells, grader, agree):
    table = saved(HEADER + "".join(f"t,1,{repeat},9,{cell}\n" for repeat, cell in enumerate(cells)))
    assert load(table, grader=grader).scores["correct"].tolist() == [agree] * 3


def agreeing(task, shares):
    """At each budget, this share of the answers is the usual one, and each other is like no other."""
    rows = itertools.product(range(100), range(3), enumerate(shares))
    return "".join(
        f"{task},{question},{repeat},{10 * place},{'usual' if question < 100 * share else f'{repeat} at {place}'}\n"
        for question, repeat, (place, share) in rows
    )


def test_a_score_that_says_nothing_gives_no_plan_and_a_weak_one_still_does(saved, cli):
    table = saved(HEADER + agreeing("poems", [0, 0.01, 0.02]) + agreeing("hard", [0.02, 0.1, 0.15]))
    server = ("--server", "batching", "--profile", "example", "--resamples", 0)
    refusal = cli("solve", table, *server, status=2).stderr
    assert "poems: its answers almost never agree" in refusal and "TOKENBUDGET_MAX_P95" in refusal
    assert "Add repeats" not in cli("fit", table).stderr.partition("poems")[2]
    warnings = cli("solve", table, *server, "--mix", "hard=1").stderr
    assert "seldom agrees with itself" in warnings and "poems" not in warnings


def test_agreement_that_falls_with_the_budget_is_named(saved):
    rows = itertools.product(range(100), range(3))
    early = "".join(f"t,{question},{repeat},{budget},a\n" for question, repeat in rows for budget in (0, 10))
    late = "".join(f"t,{q},{repeat},20,{'a' if repeat else 'b'}\n" for q in range(100) for repeat in range(3))
    plan = solve(load(saved(HEADER + early + late)), server="batching", profile="example")
    assert any("agreement falls as the budget grows" in each for each in plan.warnings)
