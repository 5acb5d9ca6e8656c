"""An lm-eval group that has a score of its own, such as BBH with its 27 subtasks."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TaskGroup:
    name: str
    subtasks: tuple[str, ...]
    by_size: bool  # lm-eval's weight_by_size: every question counts the same, and not every subtask
