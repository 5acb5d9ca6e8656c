"""A task of one's own: a file of questions and answers, and the prompt that suits its grader."""

import ast
import json
import re
from contextlib import suppress
from pathlib import Path
from string import ascii_uppercase
from typing import Any

from jinja2 import TemplateSyntaxError, meta
from lm_eval.utils import env

from tokenbudget.basics.agreement import scores_by_agreement
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.grading import KINDS, check_gold
from tokenbudget.harness.questions import load_questions, with_options
from tokenbudget.harness.row_files import SUFFIXES, QuestionRow, check_rows, read_row_file
from tokenbudget.thinking.settings import derive_seed

COLUMNS = ("question", "answer")
_LONGEST_OPTIONS = 100_000
_BOX, _LABEL = "Answer: \\boxed{", "Answer:"
# By kind of answer: the instruction after the question, the answer prefix, and the answer's allowance.
_FORMS = {
    "number": ("Reply with the final number only, inside \\boxed{}.", _BOX, 32),
    "choice": ("Reply with the letter of the correct option only, inside \\boxed{}.", _BOX, 32),
    "math": ("Reply with the final answer only, inside \\boxed{}.", _BOX, 96),
    "literal": ('Reply with "Answer:" followed by the value as a Python literal, and nothing else.', _LABEL, 160),
    "text": ('Reply with "Answer:" followed by the answer in as few words as you can, and nothing else.', _LABEL, 48),
    "bbh": ('Reply with "Answer:" followed by the answer, and nothing else.', _LABEL, 96),
}


def with_defaults(config: dict[str, Any]) -> dict[str, Any]:
    """For a task that names a file of questions, fill in what its own keys leave out."""
    if not _names_file(config["metadata"]):
        return config
    instruction, prefix, allowance = _FORMS[KINDS[config["metadata"]["grader"]]]
    given = config.get("generation_kwargs") or {}
    generation: dict[str, Any] = {} if config.get("gen_prefix") else {"answer_prefix": prefix}
    if not given.keys() & {"max_new_tokens", "max_tokens", "max_completion_tokens"}:
        generation["max_gen_toks"] = allowance
    defaults = {"doc_to_text": "{{question}}\n\n" + instruction, "doc_to_target": "answer"}
    return defaults | config | {"generation_kwargs": generation | given}


def questions_of(config: Any) -> list[QuestionRow]:
    """What `metadata.questions` names in lm-eval's TaskConfig: a dataset of ours, or a file."""
    metadata = config.metadata
    if not _names_file(metadata):
        return load_questions(str(metadata["questions"]))
    # lm-eval records the task file as config_source; a task built in Python has none.
    beside = Path(metadata.get("config_source", "")).parent / Path(metadata["questions"]).expanduser()
    if not beside.exists():
        raise TokenBudgetError(
            f"{beside} does not exist. The path in metadata.questions starts at the task file's folder."
        )
    questions = read_questions(beside, metadata["grader"], has_gold=not scores_by_agreement(metadata))
    for key in () if config.process_docs else ("doc_to_text", "doc_to_target"):
        if unknown := _columns_in(getattr(config, key), f"{config.task}: {key}") - questions[0].keys():
            raise TokenBudgetError(
                f"{config.task}: {key} names {min(unknown)}, and the rows of {beside} have {', '.join(questions[0])}."
            )
    return questions


def read_questions(path: Path, grader: str, has_gold: bool = True) -> list[QuestionRow]:
    """The questions are shuffled by a hash of each, so that neither the file's name nor its order matters."""
    columns = COLUMNS if has_gold else COLUMNS[:1]
    try:
        rows = read_row_file(path, columns, optional=("options", "answer"))
        check_rows(rows, columns, str(path))
    except TokenBudgetError as error:
        if has_gold and "question, answer" in str(error):
            raise TokenBudgetError(f"{error} With no gold answers, set `score: agreement` in the metadata.") from None
        raise
    shared = set.intersection(*map(set, rows.values())) - {*COLUMNS, "options"}
    questions = []
    for place, row in rows.items():
        try:
            questions.append({name: _as_text(row[name]) for name in sorted(shared)} | _question(row, grader, has_gold))
        except TokenBudgetError as error:
            raise TokenBudgetError(f"{path}, {place}: {error}") from None
    return sorted(questions, key=lambda question: derive_seed(question["question"]))


def _names_file(metadata: dict[str, Any]) -> bool:
    return isinstance(name := metadata.get("questions"), str) and name.lower().endswith(SUFFIXES)


def _columns_in(template: Any, where: str) -> set[str]:
    """lm-eval would take a misspelt column for the text itself, and ask every question with that one word."""
    if not isinstance(template, str):
        return set()
    try:
        return {template} if template.isidentifier() else meta.find_undeclared_variables(env.parse(template))
    except TemplateSyntaxError as error:
        raise TokenBudgetError(f"{where} is no valid template: {error}") from None


def _question(row: QuestionRow, grader: str, has_gold: bool) -> QuestionRow:
    kind, row = KINDS[grader], row if has_gold else row | {"answer": ""}
    if isinstance(row["question"], dict | list) or (isinstance(row["answer"], dict | list) and kind != "literal"):
        raise TokenBudgetError("The question and the answer must each be one text or number.")
    question, answer = str(row["question"]).strip(), str(row["answer"]).strip()
    options = _options(row.get("options"))
    if options and kind not in ("choice", "bbh"):
        raise TokenBudgetError(f"Options are answered by letter, so they need the grader choice, not {grader}.")
    if has_gold:
        check_gold(grader, answer, options=options)
    return {"question": with_options(question, options) if options else question, "options": options, "answer": answer}


def _options(cell: Any) -> list[str]:
    if isinstance(cell, str):
        cell = _listed(cell.strip())
    if cell is None or cell == []:
        return []
    is_flat = isinstance(cell, list) and not any(isinstance(option, dict | list) for option in cell)
    options = [str(option).strip() for option in cell] if is_flat else []
    if not (2 <= len(options) <= len(ascii_uppercase) and all(options)):
        raise TokenBudgetError('The options must be 2 to 26 texts, written as ["red", "blue"] or as red|blue.')
    # Options that bring their own letters would show them twice.
    labels = [
        re.match(rf"\(?{letter}[.):] +(?=\S)", each) for letter, each in zip(ascii_uppercase, options, strict=False)
    ]
    return [label.string[label.end() :] for label in labels if label] if all(labels) else options


def _listed(cell: str) -> list[Any]:
    """A list as JSON or pandas writes it, or else one option a line, or options between bars."""
    if len(cell) > _LONGEST_OPTIONS:
        raise TokenBudgetError(f"The options have {len(cell):,} characters; the limit is {_LONGEST_OPTIONS:,}.")
    for parse in (json.loads, ast.literal_eval) if cell.startswith("[") else ():
        with suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            if isinstance(listed := parse(cell), list):
                return listed
    return cell.split("\n" if "\n" in cell else "|") if cell else []


def _as_text(cell: Any) -> str:
    """A column of mixed types would not load."""
    return cell if isinstance(cell, str) else json.dumps(cell, ensure_ascii=False)
