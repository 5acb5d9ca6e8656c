"""What a log shows of each reply: how long its thought and its answer were, and what ended the thought."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.logs.columns import text_column
from tokenbudget.logs.log import Log
from tokenbudget.queueing.demand import Array, Indices

logger = logging.getLogger(__name__)
FEW_TOKENS = 8  # a budget that may well end in an empty thought
FEWEST_IN_A_PILE, PILE_SHARE = 20, 0.02  # of thoughts of one length
MOST_CHOICES = 16_384  # vLLM's own limit on n
NEIGHBOURS, CLEARLY_SMALLER, TELLING_SHARE = 5, 1.5, 0.1


@dataclass(frozen=True, eq=False)
class Replies:
    """One entry for each sequence. What the log does not show is NaN."""

    budgets: Array
    output_tokens: Array
    thinking_tokens: Array
    was_cut: NDArray[np.bool_]  # the thought would have gone on, so its length is a lower bound
    budget_caps: Array  # the most that the client's own limits allow; infinite where it set none

    @classmethod
    def none(cls) -> "Replies":
        return cls(np.empty(0), np.empty(0), np.empty(0), np.empty(0, dtype=bool), np.empty(0))

    def __len__(self) -> int:
        return len(self.was_cut)

    def __getitem__(self, rows: Indices | NDArray[np.bool_]) -> "Replies":
        return Replies(*(column[rows] for column in vars(self).values()))

    @property
    def answer_tokens(self) -> Array:
        return np.maximum(self.output_tokens - self.thinking_tokens, 0)

    @property
    def is_exempt(self) -> NDArray[np.bool_]:
        """It got no budget where others did, so it is load that no plan changes."""
        return np.asarray(np.isnan(self.budgets) & ~np.isnan(self.budgets).all())

    def thought_and_rest(self) -> Array:
        """Three rows: the thought under an endless budget, all other output, and the thought if it ended by itself.

        A reply that got no budget is all rest, since no plan changes it.
        """
        guessed = np.minimum(self.output_tokens, self.budgets)
        thoughts = np.where(np.isnan(self.thinking_tokens), guessed, self.thinking_tokens)
        thoughts = np.where(np.isnan(self.budgets), 0, thoughts)
        would_go_on = (self.was_cut & ~np.isnan(self.budgets)) | (thoughts >= self.budgets - 1)
        rest = self.output_tokens - thoughts
        rows = [np.where(would_go_on, self.budget_caps, thoughts), rest, np.where(would_go_on, 0, thoughts)]
        return np.where(np.isnan(rest), np.nan, rows)


def choices_in(log: Log) -> Indices:
    """How many sequences each row asked for."""
    choices = np.nan_to_num(_optional(log, "choices"), nan=1)
    return np.where(log.failed, 1, choices.clip(1, MOST_CHOICES)).astype(np.intp)


def replies_in(log: Log) -> Replies:
    """In the order of the log's rows. A row of several choices has the mean of its sequences."""
    choices, budgets = choices_in(log), _optional(log, "budget")
    outputs, thoughts = _optional(log, "output_tokens") / choices, _optional(log, "thinking_tokens") / choices
    # vLLM counts what the middleware writes before the closing marker as thought.
    thoughts = np.maximum(thoughts - np.nan_to_num(_optional(log, "closing_tokens")) / choices, 0)
    counted = thoughts[~(budgets <= FEW_TOKENS) & ~np.isnan(thoughts)]
    if len(counted) and not counted.any():
        # vLLM's deepseek_r1 parser counts 0 where the template opens the thought, which would pass for the answer.
        logger.warning("%s counts no thinking tokens in any reply, so it does not show how long answers are.", log.path)
        thoughts = np.full(len(thoughts), np.nan)
    was_cut = log.failed | (thoughts >= budgets - 1) | (thoughts >= outputs)
    if closed_by := text_column(log.grid, "closed_by"):
        was_cut |= np.array([cell in ("budget", "deadline") for cell in closed_by])
    else:  # a mean over several choices hides a cut, and a cap that the log does not name shows as a pile
        was_cut |= (choices > 1) | (np.isnan(budgets) & _is_in_a_pile(thoughts))
    return Replies(budgets, np.where(log.failed, np.nan, outputs), thoughts, was_cut, _budget_caps(log, budgets))


def _is_in_a_pile(thoughts: Array) -> NDArray[np.bool_]:
    _, places, counts = np.unique(np.nan_to_num(thoughts), return_inverse=True, return_counts=True)
    return np.asarray((thoughts > FEW_TOKENS) & (counts[places] >= max(FEWEST_IN_A_PILE, PILE_SHARE * len(thoughts))))


def _optional(log: Log, name: str) -> Array:
    """A trace can do without these counts, so a column that cannot be read is named and left out."""
    try:
        counts = log.counts(name)
    except TokenBudgetError as error:
        counts = None
        if (warning := f"{error} The whole column is left out.") not in log.warnings:
            log.warnings.append(warning)
    return np.full(len(log.arrival_s), np.nan) if counts is None else counts


def _budget_caps(log: Log, budgets: Array) -> Array:
    if log.has("budget_cap"):
        return np.fmax(np.nan_to_num(_optional(log, "budget_cap"), nan=np.inf), budgets)
    is_capped = _got_less_than_the_policy_gave(log, budgets)
    return np.where(is_capped & (is_capped.mean() >= TELLING_SHARE), budgets, np.inf)


def _got_less_than_the_policy_gave(log: Log, budgets: Array) -> NDArray[np.bool_]:
    """For logs of format 1, which do not name clients' limits.

    A policy never gives a busier server larger budgets. So where a request of the same task got clearly more a moment
    earlier or later, with no fewer in flight, it was the client that asked for less.
    """
    got_less = np.zeros(len(budgets), dtype=bool)
    if np.isnan(budgets).all() or log.latency_s is None:
        return got_less
    came_s, left_s = log.arrival_s, log.arrival_s + np.nan_to_num(log.latency_s)
    in_flight = np.searchsorted(np.sort(came_s), came_s) - np.searchsorted(np.sort(left_s), came_s)
    task = np.unique(log.tasks or [""] * len(budgets), return_inverse=True)[1]
    order = np.lexsort((came_s, task))
    for distance in range(1, NEIGHBOURS + 1):
        for own, other in ((order[distance:], order[:-distance]), (order[:-distance], order[distance:])):
            is_comparable = (task[own] == task[other]) & (in_flight[other] >= in_flight[own])
            got_less[own] |= is_comparable & (budgets[other] > CLEARLY_SMALLER * budgets[own] + FEW_TOKENS)
    # One that had no such neighbour is still capped, if most requests with its very budget are.
    values = np.unique(np.nan_to_num(budgets, nan=-1), return_inverse=True)[1] * (task.max() + 1) + task
    kinds = np.unique(values, return_inverse=True)[1]
    return np.asarray((np.bincount(kinds, got_less) / np.bincount(kinds) > 0.5)[kinds])
