"""A forced answer ends as soon as it is given."""

import pytest

from tests.support.scripted import Scene, tokenizer
from tokenbudget.grading import read_answer
from tokenbudget.harness.loading import load_tasks
from tokenbudget.thinking.answer_end import answer_length

BOX, LABEL = "Answer: \\boxed{", "Answer:"
MATRIX = "\\begin{pmatrix} 1 \\\\\n 2 \\end{pmatrix}}"


@pytest.mark.parametrize(
    ("grader", "prefix", "answer", "rest"),
    [
        ("number", BOX, "18}", ".\n\nLet me check. It is \\boxed{19}"),
        ("math", BOX, "\\frac{1}{2}}", " because"),
        ("math", BOX, "\\{1, 2\\}}", "\n"),
        ("math", BOX, MATRIX, "\nSo"),
        ("number", BOX, "}", " 5"),
        ("number", BOX, "12", "\n\nWait, it is 13}"),
        ("choice", LABEL, " (E)", "\n\nLet me think again.\nAnswer: (A)"),
        ("choice", LABEL, "\n\n(B)", "\n"),
        ("number", LABEL, " The sum is\n42", "\nBecause"),
        ("number", LABEL, " 4. Wait, no.", "\nSo the answer is 5"),
        ("bbh", LABEL, " The answer is:\n\nTrue", "\nSince"),
        ("literal", LABEL, " [\n 1,\n 2\n]", "\nIt"),
        ("literal", LABEL, " [\n[1],\n[2]\n]", "\n"),
        ("literal", LABEL, " 'a('", "\n\nIt"),
        ("bbh", LABEL, " ] } >", "\nThe stack"),
        ("bbh", LABEL, "\n1. apple\n2. pear", "\n\nThey are sorted"),
        ("literal", LABEL, " {'a': [1,\n 2]}", "\nThe function"),
        ("literal", LABEL, ' """a\nb"""', "\n"),
        ("literal", LABEL, " ```python\n'a}'", "\n```\n"),
    ],
)
def test_where_an_answer_ends(grader, prefix, answer, rest):
    def length(written):
        return answer_length(prefix, written, lambda response: read_answer(grader, response) is not None)

    assert length(answer + rest) == len(answer)
    assert {length(answer[:end]) for end in range(len(answer))} == {None}


def test_the_rest_of_the_last_token_is_not_scored_and_no_more_is_generated():
    def reply(**settings):
        scene = Scene("ab", ["1", "8", "}.\n", *"So 19"], tokens=tokenizer(("<think>", "</think>", "}.\n")))
        return scene.run(2, answer_prefix=BOX, **settings)

    stopped, running_on = reply(stop_at_answer=True), reply()
    assert (stopped, stopped.stats.answer_tokens, stopped.stats.cut_off) == (BOX + "18}", 3, False)
    assert (running_on.stats.answer_tokens, running_on.stats.cut_off) == (24, True)


def test_an_answer_that_was_not_forced_may_work_its_way_to_the_result():
    assert Scene("ab", [*"1\n2}\n3", "<eos>"]).run(2, stop_at_answer=True) == "1\n2}\n3"


@pytest.mark.parametrize(
    ("task", "written", "scored"),
    [
        ("bbh", " (E)\n\nOkay, wait.\nAnswer: (A)\n", "Answer: (E)"),
        ("cruxeval", " [1,\n2]\n\nIt returns [3]", "Answer: [1,\n2]"),
        ("gsm8k", "18}\n\n**Step 1**: \\boxed{19}", BOX + "18}"),
    ],
)
def test_our_tasks_stop_a_real_tokenizers_answer(datasets, smollm3_tokenizer, task, written, scored):
    from transformers import AutoTokenizer

    tokens, (loaded,) = AutoTokenizer.from_pretrained(smollm3_tokenizer), load_tasks([task])
    scene = Scene(answer=tokens.encode(written), tokens=tokens)
    settings = loaded.settings({}).model_dump(include={"answer_prefix", "stop_at_answer"})
    assert scene.run(0, holds_answer=loaded.request(0, lambda chat, **_: "").holds_answer, **settings) == scored
    assert not loaded.settings({"as_served": True}).stops_at_answer
