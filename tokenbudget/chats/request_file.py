"""A file of chat requests, each with its task and its gold answer if it has them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import task_names
from tokenbudget.chats.request import CHAT_COLUMNS, TEXT_COLUMNS, ChatBody, chat_body, unwrapped
from tokenbudget.rows.named_rows import QuestionRow, at_place, is_blank, nested, read_row_file

_SHAPE_THE_REPLY = ("response_format", "structured_outputs", "tool_choice", "stop", "logit_bias")


@dataclass(frozen=True)
class ChatRequest:
    place: str  # in its file
    body: ChatBody
    task: str | None
    row: QuestionRow  # for its answer and options
    unmeasured_fields: tuple[str, ...]  # which change its reply, and which a sweep does not send

    @property
    def has_answer(self) -> bool:
        return not is_blank(self.row.get("answer"))


def read_chat_requests(path: Path) -> list[ChatRequest]:
    return chat_requests(read_row_file(path, (*CHAT_COLUMNS, *TEXT_COLUMNS), ("task", "answer")), path)


def chat_requests(rows: dict[str, QuestionRow], path: Path) -> list[ChatRequest]:
    found = []
    for place, written in rows.items():
        with at_place(path, place):
            row = unwrapped({key.casefold(): cell for key, cell in written.items()})
            found.append((place, chat_body(row), _stated_task(row), row))
    names = task_names(task for _, _, task, _ in found)
    return [ChatRequest(place, body, names[task] or None, row, _unmeasured(row)) for place, body, task, row in found]


def _stated_task(row: QuestionRow) -> str:
    metadata = nested(row.get("metadata"))
    task: Any = metadata.get("task") if is_blank(row.get("task")) and isinstance(metadata, dict) else row.get("task")
    if isinstance(task, dict | list):
        raise TokenBudgetError(f"Its task is {task!r:.40}, and must be one name.")
    return "" if task is None else str(task)


def _unmeasured(row: QuestionRow) -> tuple[str, ...]:
    return tuple(name for name in _SHAPE_THE_REPLY if row.get(name) and row[name] not in ("auto", {"type": "text"}))
