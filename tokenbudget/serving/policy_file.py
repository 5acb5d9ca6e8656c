"""A policy that follows its file."""

import logging
import math
from collections.abc import Iterator
from pathlib import Path

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.policies.policy import Policy, answer_allowance
from tokenbudget.serving.naming import TaskNames

logger = logging.getLogger(__name__)


class PolicyFile:
    """A broken file raises at first, and later leaves the last good policy in force.

    `p95_s` takes the place of the policy's own limit on the p95.
    """

    def __init__(self, path: Path, p95_s: float = math.inf) -> None:
        self._path, self._p95_s = path, p95_s
        self._version = self._stat()
        self.names = TaskNames(())
        self._read()

    def _stat(self) -> tuple[int, ...] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino

    def _read(self) -> None:
        self.policy = Policy.read(self._path)
        if self._p95_s < math.inf:
            self.policy = self.policy.with_deadline(self._p95_s)
        self.names = TaskNames(self.policy.tasks, earlier=self.names)
        self.model_names = f"{self.policy.model} {self.policy.command_line}"

    def refresh(self) -> None:
        if (version := self._stat()) == self._version:
            return
        self._version, before = version, self.policy
        try:
            self._read()
        except (TokenBudgetError, OSError) as error:
            logger.error("tokenbudget keeps the last good policy: %s", error)
        else:
            if ignored := list(_ignored_edits(before, self.policy)):
                logger.warning("tokenbudget read %s again, and ignores a change. %s", self._path, " ".join(ignored))
            else:
                logger.warning("tokenbudget now applies the changed policy in %s.", self._path)
            for change in _changed_allowances(before, self.policy):
                logger.warning("tokenbudget: %s", change)


def _ignored_edits(before: Policy, after: Policy) -> Iterator[str]:
    """A policy that follows the load also lists budgets that only clients without the middleware use."""
    for task in (task for task in after.tasks if task in before.tasks):
        listed = [(each.budget(task), each.budgets_by_load.get(task)) for each in (before, after)]
        if listed[0] != listed[1] and before.budgets_in_force(task) == after.budgets_in_force(task):
            yield f"The budgets of {task} come from {after.budgets_in_force(task)[0]}, so edit that list."


def _changed_allowances(before: Policy, after: Policy) -> Iterator[str]:
    """max_tokens counts the thought too, which is easy to overlook when a budget is edited."""
    for task in (task for task in after.tasks if task in before.tasks):
        old, new = before.tasks[task], after.tasks[task]
        if old.get("max_tokens") == new.get("max_tokens") and answer_allowance(new) < answer_allowance(old):
            yield (
                f"the answers of {task} now have {answer_allowance(new)} tokens, where they had "
                f"{answer_allowance(old)}. Raise its max_tokens by as much as its budget."
            )
