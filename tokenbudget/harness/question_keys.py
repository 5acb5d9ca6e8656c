"""What makes a question the same question: what is asked. Its place, its gold answer and the date do not."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from tokenbudget.basics.hashing import short_hash
from tokenbudget.chats.rendering import ServedChat


def question_key(task: Any, doc: dict[str, Any]) -> str:
    return short_hash(_asked(task, doc))


def gold_hash(task: Any, doc: dict[str, Any]) -> str:
    """The question's text is in it, so that someone who has only the key cannot find the answer by trying."""
    return short_hash([_asked(task, doc), str(task.doc_to_target(doc))])


def _asked(task: Any, doc: dict[str, Any]) -> list[str | None]:
    """The chat that asks it, before any examples and the model's template, and the start of its answer."""

    def as_json(chat: list[dict[str, Any]], **options: Any) -> str:
        return json.dumps(chat.body if isinstance(chat, ServedChat) else {"messages": chat})

    # The class's own method, since `prompted_to_think` replaces the instance's.
    chat = type(task).fewshot_context(
        task, doc, num_fewshot=0, apply_chat_template=True, fewshot_as_multiturn=True, chat_template=as_json
    )
    return [chat, task.doc_to_prefix(doc)]


def numbered_copies(task: Any, docs: Iterable[dict[str, Any]]) -> Iterator[tuple[str, int]]:
    """Each row's key, and how many rows before it asked the same question."""
    seen: Counter[str] = Counter()
    for doc in docs:
        key = question_key(task, doc)
        yield key, seen[key]
        seen[key] += 1
