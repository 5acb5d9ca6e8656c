import csv
import json
from collections import defaultdict

import pytest

from tokenbudget import TokenBudgetError, grade
from tokenbudget.thinking.markers import KNOWN_MARKERS

NUMBERS = [
    (r"Answer: \boxed{12}. Wait, I slipped. The right value is \boxed{", None),
    (r"\boxed{12}. That is wrong, so I take \boxed{}.", None),
    ("Answer: 12\nOops, I miscounted.\nAnswer:", None),
    (r"Answer: \boxed{12}. So the value is \boxed{", "12"),
    (r"Answer: \boxed{12}. Wait, I slipped. The right value is", None),
    (r"Answer: \boxed{12}. Wait, the value is \boxed{} dollars.", None),
    (r"\boxed{12}. I checked it and found no error. Final answer: \boxed{", "12"),
    ("Answer: 12. So she has to wait 12 minutes. Final answer:", "12"),
    ("We therefore need to plug in 12.", None),
    ("So I am first with 12 points.", "12"),
    ("Add both.\n$$\n1500 + 3000 = 4500\n$$\n\nTherefore, Ann spent a total of $4500.", "4500"),
    ("Answer: 2½", "2.5"),
    ("Answer: 2⁵", "32"),
    ("Answer: 10⁻²", "0.01"),
    ("Answer: 3 × 10⁵", "300000"),
    (r"\boxed{3¾}", "3.75"),
    ("She needs 3 ¾ cups.", "3.75"),
    ("Answer: -½", "-0.5"),
    ("Answer: 2¹⁄₂", "2.5"),
    ("So I will finish first with 31 points.", "31"),
    ("Thus we need to buy 7 boxes.", "7"),
    ("I'll need a total of 31 eggs.", "31"),
    ("So I will first add the 31 points.", None),
    ("So we need to multiply by 3.", None),
    ("So I will divide by 31.", None),
    ("So we'll now subtract 31 from the total.", None),
    ("So I will add 31 to it.", None),
    ("So I will divide them into 6 groups.", "6"),
    ("So I will divide 62 by 2, which is 31.", "31"),
    ("The answer is 12 and a third of them are red.", "12"),
    ("So I will divide the total cost by 31.", None),
    ("So I will divide by 31, which is the number of days.", None),
    ("To find the total, we'll multiply 3 by 6, so Janet earns $18.", "18"),
    ("Finally, we will multiply 9 by 2, for a total of **$18**.", "18"),
    ("We will subtract 5 from 20, so there are 15 apples.", "15"),
    ("We will subtract the discount, so the final price is: $15", "15"),
    ("So I will divide by 2, and then multiply by 31.", None),
    ("So I will add 3 cups of sugar.", "3"),
    ("So I will divide 62 / 2 = 31.", "31"),
    ("The answer is 2 and a half hours.", "2.5"),
    ("Answer: 3 and three quarters", "3.75"),
    (r"$$\boxed{18}$$", "18"),
    (r"\boxed{025}", "25"),
    (r"\boxed{\$1{,}250.00}", "1250"),
    (r"\boxed{1\,000}", "1000"),
    (r"\boxed{\text{18 dollars}}", "18"),
    (r"\boxed{18 \text{ cm}^2}", "18"),
    (r"\boxed{45^\circ}", "45"),
    (r"\boxed{\frac{36}{2}}", "18"),
    (r"\boxed{x = 18}", "18"),
    (r"\boxed{m+n=113}", "113"),
    (r"\boxed{1.5 \times 10^{3}}", "1500"),
    (r"Answer: \boxed{18", "18"),
    (r"\boxed{60\%}", "60"),
    ("**Final Answer:** −7", "-7"),
    ("Answer: -$5", "-5"),
    ("Answer: 2 million", "2000000"),
    ("Answer: 1 1/2", "1.5"),
    ("Answer: 9 * 2 = 18", "18"),
    ("Answer: She makes $18 every day.", "18"),
    ("Answer: 120 minutes, or 2 hours", "120"),
    ("The answer is eighteen.", "18"),
    ("### Answer\n```\n18\n```", "18"),
    ("<answer>\n18\n</answer>", "18"),
    ("working\n#### 18", "18"),
    ("18", "18"),
    ("$18.", "18"),
    ("18 eggs", "18"),
    ("She sells 9 eggs. Therefore, she makes $18 in 1 day.", "18"),
    ("She has 9 left and earns **18 dollars** from 2 stalls.", "18"),
    ("The answer is 12. Wait, I misread. The answer is 18.", "18"),
    (r"\boxed{12} Actually, it should be 18.", "18"),
    (r"\boxed{18}. Check: 18 / 2 = 9 eggs.", "18"),
    ("Answer: 18\nIf the answer is 20, the sum fails.", "18"),
    ("<think>The answer is 5</think>Answer: 18", "18"),
    ("Answer: 18<think>no, the answer is 5", "18"),
    (r"\boxed{18\sqrt{2}}", r"18\sqrt{2}"),
    (r"\boxed{2^{10}}", "1024"),
    (r"\boxed{18} or \boxed{20}", None),
    (r"\boxed{18} or 20", None),
    (r"\boxed{18, 20}", None),
    ("The answer is 18 or 20.", None),
    ("Answer: 18 (or maybe 20)", None),
    ("The answer is not 18.", None),
    ("It is between 18 and 20.", None),
    ("Let me start with the 18 eggs.", None),
    ("I cannot solve question 18.", None),
    ("She has 16 eggs. She sells 18", None),
    (r"Answer: \boxed{", None),
    (r"<think>\boxed{18}", None),
    (r"\boxed{18}</think>", None),
    ("Answer: 18\nThe answer is 9 times 2.", "18"),
    ("Answer: 18\nTo check the answer: 18 / 2 = 9.", "18"),
    ("Answer: 12\nWe missed a stall. So the answer is 18.", "18"),
    ("Answer: 18\n**Answer:**\n1. She has 9 eggs.\n2. Each", "18"),
    ("Answer: 12\nIf none broke, we would get \\boxed{18}.", "12"),
    ("Answer: 18\nActually, it is 2 per egg, which confirms it.", "18"),
    ("Answer: 12\nOops. The correct total is 18.", "18"),
    ("Answer: \\boxed{18}\nFinal answer: \\boxed{1", "18"),
    ("Answer: ~~12~~ 18", "18"),
    ("Answer: 18\nNo, the answer is 12.", "12"),
    ("**18**\n\nNine eggs at 2 each.", "18"),
    ("So she makes $18. Hope this helps!", "18"),
    (r"\boxed{18 + x}", "18 + x"),
    (r"\boxed{x > 18}", None),
    ("Answer: 18\nWait, that's wrong. Let me redo the", None),
    ("Answer: 18 or more", None),
    ("Answer: ſix", None),
    ("The answer is 18 if all sell, otherwise 12.", None),
    ("I don't think the answer is 18.", None),
    (r"\boxed{-\ 18}", "-18"),
    ("The answer is - 18", "-18"),
    ("Answer:\n- 18 eggs", "18"),
    (r"\boxed{2(4) + 10 = 18}", "18"),
    (r"\boxed{18 = 2 \times 9}", "18"),
    (r"\boxed{2 \cdot 3^2}", "18"),
    (r"\boxed{\sqrt{324}}", "18"),
    (r"\boxed{\frac {36} {2 } \text{ days}}", "18"),
    (r"\boxed{\binom{5}{2}}", "10"),
    ("Answer: 1.8E+01", "18"),
    (r"\boxed{4!}", "24"),
    ("The answer is 18!", "18"),
    (r"\boxed{18\text{cm}}", "18"),
    (r"\boxed{18^{\circ}\text{C}}", "18"),
    (r"\boxed{18 \text{ eggs in 2 days}}", "18"),
    (r"\boxed{\color{red}{18}}", "18"),
    ("Answer: 18 (9 + 9)", "18"),
    ("答案是18个。", "18"),
    ("答案：18万", "180000"),
    (r"\boxed{9 + 9}", "9 + 9"),
    (r"\boxed{18 x}", "18 x"),
    (r"\boxed{18_9}", "18_9"),
    (r"\boxed{18 \ln 2}", r"18 \ln 2"),
    (r"\boxed{18 \text{ and a half}}", "18 and a half"),
    (r"\boxed{18 \text{ hours } 30 \text{ minutes}}", "18 hours 30 minutes"),
    (r"\boxed{9^{9^{9^9}}}", "9^{9^{9^9}}"),
    ("Answer: 18 (n+2)", "18 (n+2)"),
    (r"\boxed{x = 3, y = 18}", None),
]
CHOICES = [
    (r"\boxed{B}", "B"),
    (r"\boxed{\text{(B)}}", "B"),
    (r"\boxed{\textbf{(B)}\ 42}", "B"),
    ("Answer: b", "B"),
    ("**B**", "B"),
    ("B) Planetary days", "B"),
    ("The correct option is **B**, because A is too slow.", "B"),
    ("Option B is correct.", "B"),
    ("I'll go with (B).", "B"),
    ("The answer is A because it is fastest.", "A"),
    ("The answer is (A). Actually, it's B.", "B"),
    ("Answer: B\n(A) is wrong, and (C) too.", "B"),
    ("Answer: B, a denser planet", "B"),
    ("Answer: A or B", None),
    ("Answer: (A), (B)", None),
    ("The answer is (A) red or (B) blue.", None),
    ("Answer: A planet is round", None),
    ("Answer: I think so", None),
    ("Vitamin B helps.", None),
    ("(A) red\n(B) blue", None),
    ("The answer is not (B).", None),
    ("**Answer:** ✅ B", "B"),
    ("B<|im_end|>", "B"),
    ("- A: ❌ slow\n- B: ✅ fits\n- C: ❌ heavy", "B"),
    ("Answer: B\nA says ice sinks, which is wrong.", "B"),
    ("Answer: A\nB is correct only for metals.", "A"),
    ("A) ✅\nB) ✅", None),
    ("Answer: B, though it could also be D", None),
    ("Answer: B = 4 T", None),
    ("Answer: B is incorrect.", None),
    ("The least likely answer is B.", None),
    ("Answer: A. 12 volts", "A"),
    ("It comes from **B. Erosion**. Rivers wear rock away. They do not build it", "B"),
    ("That gives **B) it does not melt**.\n\nThe heat is too low.", "B"),
    ("The cause is B. erosion. Rivers wear rock", "B"),
    ("It is B because rivers wear rock. That takes time.", "B"),
    ("选项B正确。", "B"),
    ("答案：A或B", None),
    ("Let's see.\n- **A. wind** moves sand.\n- **B. erosion** wears", None),
    ("It is **A**. It is **B**. So there", None),
    ("It is **B**. Wait, maybe not.", None),
    ("It could be **B**. Hard to say.", None),
    (r"\boxed{B + C}", None),
]
LITERALS = [
    ("```python\nassert f([1]) == [1, 'a']\n```", "[1, 'a']", True),
    ("[ANSWER]\nassert f('a == b') == 'x'\n[/ANSWER]", "'x'", True),
    ("The function returns `(1, 2)`.", "(1,2)", True),
    ("Answer: 1, 2", "(1, 2)", True),
    ("Answer: b'ab'", "b'ab'", True),
    ("Answer: 'the answer is 5'", "'the answer is 5'", True),
    ("Answer: '**a**'", "'**a**'", True),
    (r"\boxed{\{1: 2\}}", "{1: 2}", True),
    ("Answer: None", "None", True),
    ("'ab'\n\nThe loop keeps two letters.", "'ab'", True),
    ("Answer: [1, 2]", "(1, 2)", False),
    ("Answer: 'ab'", "b'ab'", False),
    ("Answer: 'a' or 'b'", "'a'", False),
    ("Answer: 'a' * 2", "'a'", False),
    ("Answer: 1 + 1", "2", False),
    ("Answer: ab", "'ab'", False),
    ("Answer: [1, 2", "[1, 2]", False),
    ("Answer: ✅ [1, 2] - the last is popped", "[1, 2]", True),
    ("Answer: False\n`isalpha()` returns True, and it is negated.", "True", False),
]
BBH = [
    ("Answer: No, she does not.", "no", True),
    ("Answer: not valid", "invalid", True),
    ("So the argument is valid.", "valid", True),
    ("Answer: yes or no", "Yes", False),
    ("Answer: no idea", "No", False),
    ("Answer: (R)", "(R)", True),
    (r"\boxed{] \} >}", "] } >", True),
    ("Answer: `])`", "] )", True),
    ("Answer: ] )", "] ) >", False),
    ("Answer: Apple, it&t, o'connell.", "apple it&t o'connell", True),
    ("Answer:\n1. apple\n2. pear", "apple pear", True),
    ("Answer: apple pear plum", "apple pear", False),
    ("Answer: Yes, and no one minds.", "Yes", True),
    ("Answer: Yes if he knew, no otherwise.", "Yes", False),
    ("Answer: True and False = False", "False", True),
    ("Answer: The argument is **not valid**.", "invalid", True),
    ("Answer: `]` `)`", "] )", True),
    ("Answer: ] ), }", "] )", False),
    ("Answer: The sorted list is: apple, fig, and pear (A to Z)", "apple fig pear", True),
    ("Answer:\napple\npear", "apple pear", True),
]


@pytest.mark.parametrize(("response", "answer"), NUMBERS)
def test_numbers(response, answer):
    verdict = grade("gsm8k", response, "18")
    assert (verdict.answer, verdict.correct) == (answer, answer == "18")


@pytest.mark.parametrize(("response", "answer"), CHOICES)
def test_choices(response, answer):
    verdict = grade("gpqa", response, "(B)")
    assert (verdict.answer, verdict.correct) == (answer, answer == "B")


@pytest.mark.parametrize(
    ("dataset", "response", "target", "correct"),
    [("cruxeval", *case) for case in LITERALS] + [("bbh", *case) for case in BBH],
)
def test_literals_and_bbh(dataset, response, target, correct):
    assert grade(dataset, response, target).correct is correct


def test_an_options_own_text_counts_as_its_letter():
    assert grade("bbh", "Answer: A kite", "(B)", options=["circle", "a kite"]).correct


@pytest.mark.parametrize(
    ("response", "answer"),
    [
        ("Answer: A 12 volts", "A"),
        ("Answer: Erosion, because rivers wear rock.", "B"),
        ("The valley comes from erosion (option B). Rivers wear rock.", "B"),
        ("The cause is:\n\nB. Erosion\n\nRivers wear rock.", "B"),
        ("The cause is erosion. Rivers wear rock.", "B"),
        ("It is **B**. The other force is wind.", "B"),
        ("It is wind or it is erosion.", None),
        ("Erosion takes a long time.", None),
        ("A. 12 volts\nB. erosion\nC. wind", None),
    ],
)
def test_choices_among_known_options(response, answer):
    assert grade("choice", response, "erosion", options=["12 volts", "erosion", "wind"]).answer == answer


@pytest.mark.parametrize(
    ("response", "target", "correct"),
    [
        ("Answer: new  york.", "New York", True),
        ("Answer: **The Nile** (in Egypt)", "Nile", True),
        ("Answer: St. Louis. It lies on the river.", "St. Louis", True),
        ("The largest city is New York. It has many people.", "New York", True),
        (r"\boxed{\text{Zürich}}", "ZÜRICH", True),
        ("Answer: Yes, it does.", "yes", True),
        ("It was in 1969.", "1969", True),
        ("Answer: C", "C++", False),
        ("Answer: New York City", "New York", False),
        ("Answer: New York (or Boston)", "New York", False),
        ("Answer: New York, Boston", "New York", False),
        ("It is not New York.", "New York", False),
    ],
)
def test_text(response, target, correct):
    assert grade("text", response, target).correct is correct


@pytest.mark.parametrize(
    ("start", "end", "after"),
    [
        ("<|channel>thought\n", "<channel|>", "<turn|>"),
        ("<seed:think>", "</seed:think>", "<seed:eos>"),
        ("Here are my reasoning steps:\n", "[BEGIN FINAL RESPONSE]\n", "\n[END FINAL RESPONSE]<|end|>"),
        ("<|START_THINKING|>", "<|END_THINKING|><|START_RESPONSE|>", "<|END_RESPONSE|>"),
        ("<|inner_prefix|>", "<|inner_suffix|>", "<|assistant_end|>"),
        ("<thought>\n", "\n</thought>\n\n", "[|endofturn|]"),
        ("[THINK]", "[/THINK]", "</s>"),
        ("<|channel|>analysis<|message|>", "<|end|><|start|>assistant<|channel|>final<|message|>", "<|return|>"),
    ],
)
def test_each_familys_thought_is_left_out(start, end, after):
    assert grade("choice", f"{start}Answer: A{end}B{after}", "B").correct
    assert grade("choice", f"Answer: A{end}B", "B").correct  # the prompt opened it
    assert grade("choice", f"{start}Answer: B", "B").answer is None


@pytest.mark.parametrize(
    ("grader", "target"),
    [
        *(("number", gold) for gold in (r"3\sqrt{13}", "(2, 3)", "1,-2", "2k", "52_8", "6 - 5i", "3 or many", None)),
        *(("bbh", gold) for gold in (r"\frac{1}{2}", "p - q", "(6,31,-1)", "x^2", "2k")),
        *(("choice", gold) for gold in ("2", "B cells", "A or B")),
        *(("text", gold) for gold in (r"\frac{1}{2}", "y = 2x", "", "a" * 5000)),
        ("number", "(7)"),
        ("number", "7-"),
        ("literal", "hello"),
        ("math", r"\frac{1}{"),
        ("math", "She sells nine eggs, and so earns 18 dollars."),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_gold_answer_that_the_grader_does_not_suit_is_refused(grader, target):
    with pytest.raises(TokenBudgetError, match="gold answer"):
        grade(grader, "Answer: 1", target)


@pytest.mark.parametrize("markers", KNOWN_MARKERS, ids=lambda markers: markers.end)
def test_the_grader_knows_every_marker_that_a_sweep_does(markers):
    thought = f"{markers.start} The answer is 5."
    assert grade("number", f"{thought}{markers.end}{markers.after_end} 18", "18").correct
    assert grade("number", thought, "5").answer is None


def test_tags_around_a_whole_reply_change_nothing():
    cases = [("number", reply, "18") for reply, _ in NUMBERS] + [("choice", reply, "B") for reply, _ in CHOICES]
    for kind, reply, gold in [*cases, ("number", "3 hens lay 6 eggs each. So there are 18.", "18")]:
        if "think>" not in reply and "answer>" not in reply:
            assert grade(kind, f"<answer>{reply}</answer>", gold) == grade(kind, reply, gold), reply


def test_model_output_is_never_run(tmp_path):
    assert not grade("cruxeval", f"Answer: [open({str(tmp_path / 'x')!r}, 'w').close()]", "[None]").correct
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("arguments", [("mmlu", "A", "A"), ("gsm8k", None, "1"), ("gsm8k", "1", "many")])
def test_what_cannot_be_graded_is_an_error_and_not_a_wrong_answer(arguments):
    with pytest.raises(TokenBudgetError):
        grade(*arguments)


@pytest.mark.parametrize("unit", ["\\boxed{", "[", "9", "Answer: ", "a=", "**"])
@pytest.mark.parametrize(("dataset", "target"), [("gsm8k", "1"), ("gpqa", "A"), ("cruxeval", "1"), ("bbh", "yes")])
def test_huge_and_deeply_nested_responses(unit, dataset, target):
    assert not grade(dataset, "Answer: " + unit * (100_000 // len(unit)), target).correct


@pytest.mark.parametrize(
    ("kind", "response", "answer"),
    [
        ("number", "So the baker will need 12 trays.", "12"),
        ("number", "Therefore, we need 12 trays.", "12"),
        ("number", "Each child was given **4** sweets.", "4"),
        ("number", "The first tank holds 90 litres.", "90"),
        ("number", "She starts the next day with 8 coins.", "8"),
        ("number", "Given the discount, the coat costs $63.", "63"),
        ("number", "Hence 6 guests didn't come.", "6"),
        ("number", "The number of guests who did not come is 6.", "6"),
        ("number", "The total is 14, not 12.", "14"),
        ("number", "He does not have 12, so he has 14.", "14"),
        ("number", "In 4 weeks he saves 80 dollars.", "80"),
        ("number", "Final answer:\n3 pens cost **$6**.", "6"),
        ("choice", "Therefore, the animal that is not a mammal is (C).", "C"),
        ("choice", "So the first to arrive is (B).", "B"),
        ("text", "The first city on the route is Lyon.", "lyon"),
        ("number", "**Final answer:** In 2 hours they walk **9** km.", "9"),
        ("number", "**Answer:** In 2 hours they walk **9** km.\n\nThat is a long way.", "9"),
        ("number", "**Answer:** 18 (that is **9** × 2)", "18"),
        ("number", "So next month the club will have 31 members.", "31"),
        ("number", "First prize is $500.", "500"),
        ("number", "Beginners pay 20 dollars.", "20"),
        ("number", "They wait 15 minutes.", "15"),
        ("number", "So she got 3 questions wrong.", "3"),
        ("number", "Each step is 7 inches high.", "7"),
        ("number", "Given this, Tom has 5 left.", "5"),
        ("number", "Next add 5.", None),
        ("number", "Start with 5 apples.", None),
        ("number", "Step 2 gives 5.", None),
        ("number", "We need to find 9 first", None),
        ("number", "Therefore, we still need to add 9.", None),
        ("number", "First, multiply by 9.", None),
        ("number", "We are given 9 apples.", None),
        ("number", "The next step is to subtract 9.", None),
        ("number", "The answer is not 5", None),
        ("number", "It isn't 1,500.", None),
        ("number", "It cannot be 5.", None),
        ("number", "So **5** is not the total.", None),
        ("number", "So 5 apples is not the right answer.", None),
        ("number", "She does not have 5 apples.", None),
        ("number", "I don't think it is 5.", None),
        ("choice", "So **B** does not fit.", None),
        ("choice", "The mammal is not (B).", None),
    ],
)
def test_prose_is_read_unless_it_is_unfinished_or_denies(kind, response, answer):
    assert grade(kind, response, {"number": "1", "choice": "A", "text": "Nice"}[kind]).answer == answer


def rows(path):
    return [json.loads(line) for line in path.read_text().split("\n") if line]


def right(row):
    return grade(row["dataset"], row["response"], row["target"]).correct


@pytest.mark.parametrize("file", ["answers.jsonl", "answers_misread.jsonl", "answers_in_prose.jsonl"])
def test_the_sample_answers(reference_data, file):
    assert [row for row in rows(reference_data / file) if right(row) != row["correct"]] == []


@pytest.mark.parametrize(("file", "disagreements"), [("gsm8k_gpt3", 0), ("cruxeval_official", 2)])
def test_published_labels(reference_data, file, disagreements):
    assert sum(right(row) != row["correct"] for row in rows(reference_data / f"graded/{file}.jsonl")) == disagreements


def test_published_aime_extractions(reference_data):
    for row in rows(reference_data / "graded/aime_gpt4o_claude.jsonl"):
        answer = grade("aime", row["response"], row["target"]).answer
        assert (answer or "No final answer found") == (row["extracted"].strip().lstrip("0") or "0")


def test_published_bbh_accuracy(reference_data):
    verdicts = defaultdict(list)
    for row in rows(reference_data / "graded/bbh_codex_cot.jsonl"):
        verdicts[row["subtask"]].append(right(row))
    published = csv.DictReader((reference_data / "graded/bbh_published_accuracy.csv").read_text().splitlines())
    ours = {name: 100 * sum(each) / len(each) for name, each in verdicts.items()}
    assert ours == pytest.approx({row["subtask"]: float(row["accuracy_pct"]) for row in published})
