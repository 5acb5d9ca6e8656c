"""Which of the policy's tasks a request is of."""

import logging
from collections.abc import Iterable
from urllib.parse import unquote_to_bytes

from tokenbudget.basics.names import name_key, task_name
from tokenbudget.policies.policy import TASK_HEADER
from tokenbudget.serving.routes import Body

logger = logging.getLogger(__name__)
LONGEST_NAME = 256
WATCHED_TOGETHER = 50


class TaskNames:
    def __init__(self, tasks: Iterable[str], earlier: "TaskNames | None" = None) -> None:
        self._tasks = set(tasks)
        self._spellings = {name_key(task_name(name)): name for name in self._tasks}
        # Clients go on sending the suffix of a task that a new policy lacks, and vLLM would answer 404.
        self._suffixes: set[str] = set(self._spellings) | (earlier._suffixes if earlier else set())

    def find(self, named: object) -> str | None:
        """The policy's own name for what a client sent, or None."""
        if not isinstance(named, str) or len(named) > LONGEST_NAME:
            return None
        return named if named in self._tasks else self._spellings.get(name_key(task_name(named)))

    def take_from_model(self, request: Body) -> str | None:
        """The suffix in "model": "NAME:TASK", which leaves NAME. Any other colon is part of the model's name."""
        model = request.get("model")
        if not isinstance(model, str) or len(model) > 4 * LONGEST_NAME:
            return None
        for colon in (index for index, character in enumerate(model) if character == ":"):
            if name_key(task_name(suffix := model[colon + 1 :])) in self._suffixes:
                request["model"] = model[:colon]
                return suffix
        return None


def stated_names(headers: list[tuple[bytes, bytes]], request: Body) -> list[object]:
    """What the header and the metadata call the task, in that order."""
    header = next((value for name, value in headers if name.lower() == TASK_HEADER.lower().encode()), b"").strip()
    metadata = request.get("metadata")
    names = unquote_to_bytes(header).decode(errors="replace"), isinstance(metadata, dict) and metadata.get("task")
    return [name for name in names if name]


class FallbackWatch:
    """Says once that most requests name no known task, which is how a gateway that drops the name shows."""

    def __init__(self) -> None:
        self._requests = self._fallbacks = 0
        self._has_warned = False

    def count(self, task: str | None) -> None:
        self._requests += 1
        self._fallbacks += task is None
        if self._requests < WATCHED_TOGETHER:
            return
        if 2 * self._fallbacks > self._requests and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "tokenbudget: %d of the last %d requests named no task of the policy, and got the fallback budget. "
                'A gateway may drop X-Task and metadata; "model": "NAME:TASK" passes through any.',
                self._fallbacks,
                self._requests,
            )
        self._requests = self._fallbacks = 0
