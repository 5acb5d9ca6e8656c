"""A task of one's own: a file of questions and answers, and the prompt that suits its grader."""

import json
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from pathlib import Path
from string import ascii_uppercase
from typing import Any

from jinja2 import TemplateSyntaxError, meta
from lm_eval.utils import env

from tokenbudget.basics.agreement import scores_by_agreement
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.chats.rendering import CHAT
from tokenbudget.chats.request import CHAT_COLUMNS, TEXT_COLUMNS, holds_turns, last_question, switches_thinking_off
from tokenbudget.chats.request_file import ChatRequest, chat_requests
from tokenbudget.grading import KINDS, check_gold
from tokenbudget.harness.questions import load_questions, with_options
from tokenbudget.harness.task_file import task_file
from tokenbudget.rows.named_rows import SUFFIXES, QuestionRow, at_place, check_rows, nested, read_row_file
from tokenbudget.thinking.settings import derive_seed

logger = logging.getLogger(__name__)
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
    _, prefix, allowance = _FORMS[KINDS[config["metadata"]["grader"]]]
    given = config.get("generation_kwargs") or {}
    generation: dict[str, Any] = {} if config.get("gen_prefix") else {"answer_prefix": prefix}
    if not given.keys() & {"max_new_tokens", "max_tokens", "max_completion_tokens"}:
        generation["max_gen_toks"] = allowance
    defaults = {"doc_to_text": default_prompt(config["metadata"]["grader"]), "doc_to_target": "answer"}
    return defaults | config | {"generation_kwargs": generation | given}


def questions_of(config: Any) -> list[QuestionRow]:
    """What `metadata.questions` names in lm-eval's TaskConfig: a dataset of ours, or a file."""
    metadata = config.metadata
    if not _names_file(metadata):
        return load_questions(str(metadata["questions"]))
    file = task_file(metadata)
    beside = (file.parent if file else Path()) / Path(metadata["questions"]).expanduser()
    if not beside.exists():
        start = "the task file's folder" if file else "the current folder, since this task has no file"
        raise TokenBudgetError(f"{beside} does not exist. The path in metadata.questions starts at {start}.")
    questions = read_questions(beside, metadata["grader"], not scores_by_agreement(metadata), _prompt_columns(config))
    is_reworded = config.doc_to_text not in ("question", default_prompt(metadata["grader"]))
    if CHAT in questions[0] and (is_reworded or config.description):
        raise TokenBudgetError(
            f"{config.task}: {beside} holds messages, which are asked as they are. Remove doc_to_text and description."
        )
    for key in () if config.process_docs else ("doc_to_text", "doc_to_target"):
        if unknown := _columns_in(getattr(config, key), f"{config.task}: {key}") - questions[0].keys():
            raise TokenBudgetError(
                f"{config.task}: {key} names {min(unknown)}, and the rows of {beside} have {', '.join(questions[0])}."
            )
    return questions


def _prompt_columns(config: Any) -> set[str] | None:
    """None where a function makes the prompt, and may use any column."""
    if config.process_docs or not isinstance(config.doc_to_text, str):
        return None
    return {
        name
        for key in ("doc_to_text", "description")
        for name in _columns_in(getattr(config, key), f"{config.task}: {key}")
    }


def read_questions(
    path: Path, grader: str, has_gold: bool = True, prompt_columns: Collection[str] | None = ()
) -> list[QuestionRow]:
    """The questions are shuffled by a hash of each, so that neither the file's name nor its order matters."""
    rows = read_row_file(path, (*TEXT_COLUMNS, *CHAT_COLUMNS), optional=("options", "answer"))
    if has_gold and not any("answer" in row for row in rows.values()):
        raise TokenBudgetError(
            f"{path} has no gold answers, so it needs a header with question, answer. Or set `score: agreement` in "
            "the metadata."
        )
    asked = next((name for name in TEXT_COLUMNS if any(name in row for row in rows.values())), None)
    has_chats = any(name in row for row in rows.values() for name in CHAT_COLUMNS[:2])
    if asked is None or any(holds_turns(row.get(asked)) for row in rows.values()) or (has_chats and asked == "prompt"):
        return chat_questions(chat_requests(rows, path), path, grader, has_gold)
    if has_chats:
        logger.warning("%s has both questions and messages. The questions are asked, and the messages are not.", path)
    rows = {
        place: {"question" if key == asked else key: cell for key, cell in row.items()} for place, row in rows.items()
    }
    check_rows(rows, COLUMNS if has_gold else COLUMNS[:1], str(path))
    shared = set.intersection(*map(set, rows.values())) - {*COLUMNS, "options"}
    questions = []
    for place, row in rows.items():
        with at_place(path, place):
            questions.append({name: _as_text(row[name]) for name in sorted(shared)} | _question(row, grader, has_gold))
    return _shuffled(questions, "question", path, prompt_columns)


def chat_questions(requests: Sequence[ChatRequest], path: Path, grader: str, has_gold: bool) -> list[QuestionRow]:
    """The request is what is asked. `question` is its last user turn, for whoever reads the samples."""
    if unmeasured := Counter(name for each in requests for name in each.unmeasured_fields):
        fields = ", ".join(f"{name} ({count:,})" for name, count in unmeasured.items())
        logger.warning(
            "%s: a sweep does not apply these fields, so such replies may differ on the server: %s.", path, fields
        )
    thinking = [each for each in requests if not switches_thinking_off(each.body)]
    if not thinking:
        raise TokenBudgetError(
            f"{path}, {requests[0].place}: it switches thinking off, as does every other of its task."
        )
    if len(thinking) < len(requests):
        logger.warning("%s: %d requests switch thinking off, and are left out.", path, len(requests) - len(thinking))
    questions = []
    for request in thinking:
        with at_place(path, request.place):
            if has_gold and not request.has_answer:
                raise TokenBudgetError("It has no answer, and others of its task do. Give all of them one, or none.")
            graded = _question(request.row | {"question": ""}, grader, has_gold)
        chat = json.dumps(request.body, ensure_ascii=False)
        questions.append(graded | {"question": last_question(request.body), CHAT: chat})
    return _shuffled(questions, CHAT, path)


def _shuffled(
    rows: list[QuestionRow], column: str, path: Path, others: Collection[str] | None = ()
) -> list[QuestionRow]:
    """Every question comes once before any copy does, so that the first n rows are a fair sample.

    A question is its `column` together with the `others` that the prompt uses. None stands for all but the answer.
    """
    copies: defaultdict[tuple[str, ...], list[QuestionRow]] = defaultdict(list)
    for row in rows:
        rest = (name for name in row if name not in (column, "answer") and (others is None or name in others))
        copies[row[column], *(str(row[name]) for name in rest)].append(row)
    if any(len({row["answer"] for row in own}) > 1 for own in copies.values()):
        logger.warning("%s gives copies of a question different gold answers. A sweep uses the first copy's.", path)
    # Where the one column tells a question apart, it alone gives the place, as in earlier versions.
    sharing = Counter(question[0] for question in copies)
    places = {
        (copy, derive_seed(*(question if sharing[question[0]] > 1 else question[:1]))): row
        for question, own in copies.items()
        for copy, row in enumerate(own)
    }
    return [places[place] for place in sorted(places)]


def default_prompt(grader: str) -> str:
    return "{{question}}\n\n" + _FORMS[KINDS[grader]][0]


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
    if isinstance(listed := nested(cell), list):
        return listed
    return cell.split("\n" if "\n" in cell else "|") if cell else []


def _as_text(cell: Any) -> str:
    """A column of mixed types would not load."""
    return cell if isinstance(cell, str) else json.dumps(cell, ensure_ascii=False)
