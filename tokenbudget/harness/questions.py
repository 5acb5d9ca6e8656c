"""Each dataset's rows as questions of one shape, repaired and in a fixed shuffled order."""

import random
import re
from collections.abc import Callable, Sequence
from itertools import zip_longest
from string import ascii_uppercase

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.demo.puzzles import PUZZLE_KINDS, draw_puzzle
from tokenbudget.harness.dataset_rows import SOURCES, read_part
from tokenbudget.rows.named_rows import QuestionRow
from tokenbudget.thinking.settings import derive_seed

DEMO_QUESTIONS = 1000
# Commas inside a title split it over several options and lost its letter; snarks 88 lost its statements.
BROKEN_BBH = {"movie_recommendation": {163}, "ruin_names": {99, 144}, "snarks": {88}}


def load_questions(dataset: str) -> list[QuestionRow]:
    """Any first n are a fair sample: shuffled by a fixed rule, and taken from BBH's subtasks in turn."""
    if dataset in PUZZLE_KINDS:
        rng = random.Random(dataset)
        puzzles = [draw_puzzle(dataset, rng) for _ in range(DEMO_QUESTIONS)]
        return [{"id": str(index), "question": p.question, "target": p.answer} for index, p in enumerate(puzzles)]
    if dataset not in SOURCES:
        raise TokenBudgetError(
            f"No dataset {dataset!r}; choose from {', '.join(SOURCES)}, or name a .csv or .jsonl file. "
            "JSON lists, .xlsx and .parquet work too."
        )
    parts = []
    for part in SOURCES[dataset]:
        subtask = part.config if dataset == "bbh" else None
        questions = [
            _question(dataset, subtask, index, row)
            for index, row in enumerate(read_part(part))
            if index not in BROKEN_BBH.get(subtask or "", ())
        ]
        parts.append(sorted(questions, key=lambda question: derive_seed(dataset, question["id"])))
    return [question for turn in zip_longest(*parts) for question in turn if question]


def _question(dataset: str, subtask: str | None, index: int, row: QuestionRow) -> QuestionRow:
    try:
        if subtask:
            return {"id": f"{subtask}/{index}", "subtask": subtask} | _bbh(row)
        return {"id": str(index)} | _SHAPES[dataset](row)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise TokenBudgetError(
            f"{subtask or dataset}, row {index + 1}: a cell is not of the kind that the hub's copy holds ({error}). "
            "Run `tokenbudget download` again."
        ) from None


def _aime(identifier: object, problem: str, answer: object) -> QuestionRow:
    # Somewhere upstream, the \f of \frac and the \t of \triangle were read as escapes.
    problem = re.sub(r"\\?\f", r"\\f", problem)
    problem = re.sub(r"\t(?=[a-z])", r"\\t", problem)
    return {"id": str(identifier), "question": problem, "target": str(answer).strip()}


def _gsm8k(row: QuestionRow) -> QuestionRow:
    return {"question": row["question"], "target": row["answer"].rpartition("####")[2].strip().replace(",", "")}


def with_options(question: str, options: Sequence[str]) -> str:
    listed = "\n".join(f"({letter}) {option}" for letter, option in zip(ascii_uppercase, options, strict=False))
    return f"{question.strip()}\n\n{listed}"


def _multiple_choice(question: str, options: Sequence[str], right: int) -> QuestionRow:
    return {"question": with_options(question, options), "options": list(options), "target": ascii_uppercase[right]}


def _gpqa(row: QuestionRow) -> QuestionRow:
    options = [str(row[column]).strip() for column in ("Correct Answer", *(f"Incorrect Answer {n}" for n in (1, 2, 3)))]
    order = sorted(range(len(options)), key=lambda index: derive_seed(row["Question"].strip(), index))
    return _multiple_choice(row["Question"], [options[index] for index in order], order.index(0))


def _arc(row: QuestionRow) -> QuestionRow:
    labels = [str(label) for label in row["choices"]["label"]]
    return {"id": row["id"]} | _multiple_choice(
        row["question"], row["choices"]["text"], labels.index(str(row["answerKey"]))
    )


def _cruxeval(row: QuestionRow) -> QuestionRow:
    return {"id": row["id"], "code": row["code"], "input": row["input"], "target": row["output"]}


def _bbh(row: QuestionRow) -> QuestionRow:
    target = row["target"].strip()
    forms = {
        r"\([A-Z]\)": "the letter of the correct option",
        r"(?i)yes|no": "Yes or No",
        r"True|False": "True or False",
        r"valid|invalid": "valid or invalid",
        r"-?\d+": "a number",
        r"[ )\]}>]+": "the missing closing brackets alone, separated by spaces",
    }
    form = next(
        (form for shape, form in forms.items() if re.fullmatch(shape, target)), "the words, separated by spaces"
    )
    options = re.findall(r"(?m)^\([A-Z]\) (.*)$", row["input"])
    return {"question": row["input"], "options": options, "form": form, "target": target}


_SHAPES: dict[str, Callable[[QuestionRow], QuestionRow]] = {
    "aime": lambda row: _aime(row["ID"], row["Question"], row["Answer"]),
    "aime24": lambda row: _aime(row["ID"], row["Problem"], row["Answer"]),
    "aime25": lambda row: _aime(row["id"], row["problem"], row["answer"]),
    "gsm8k": _gsm8k,
    "math500": lambda row: {"id": row["unique_id"], "question": row["problem"], "target": str(row["answer"])},
    "gpqa": _gpqa,
    "gpqa_diamond": _gpqa,
    "cruxeval": _cruxeval,
    "arc_challenge": _arc,
}
