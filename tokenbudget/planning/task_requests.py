"""One task's requests as a plan sees them: the source's, corrected by a log, unless an option says otherwise."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from tokenbudget.basics.provenance import Provenance
from tokenbudget.curves.logged_answers import CorrectedAnswers, SweptAnswers
from tokenbudget.curves.logged_thoughts import corrected_thoughts
from tokenbudget.curves.request_sizes import multiples
from tokenbudget.curves.responses import Response
from tokenbudget.logs.arrivals import LoggedTask
from tokenbudget.planning.setup import Setup
from tokenbudget.queueing.demand import SAMPLES, Array, Demand, Sizes, middle_quantiles, or_endless

ASSUMED_PROMPT_TOKENS, ASSUMED_ANSWER_TOKENS = 200, 10  # for a source that counts neither
_SHAPED_BUDGETS = np.append(0, np.geomspace(16, 2**17, 27).round())  # at which the spread of answers is worked out


class TaskRequests:
    def __init__(self, response: Response, logged: LoggedTask, setup: Setup, measured: Provenance) -> None:
        self._response, self._logged, self._workload = response, logged, setup.workload
        self._counts_tokens = setup.server.counts_tokens
        self._uncounted_tokens = _uncounted_tokens(measured)
        self._line_break = measured.line_break_tokens or 0  # a server counts it as thought, and we do not

    def demand(self, budgets: Array) -> Demand:
        demand = self._as_swept(budgets)
        if self._has_caps:
            demand = self._with_clients_caps(demand)
        if self._counts_tokens:
            demand = replace(demand, sizes=self._sizes, thought_lengths=self._capped_lengths)
            if self._answers:
                demand = replace(demand, answer_tokens=self._answers.means(self._allowed(budgets)).mean(axis=1))
        if self._workload.answer_tokens is not None:
            demand = replace(demand, answer_tokens=np.full(len(budgets), self._workload.answer_tokens))
        return replace(demand, prompt_tokens=self._prompt_tokens)

    def _as_swept(self, budgets: Array) -> Demand:
        demand = self._response.demand(budgets)
        return replace(
            demand,
            answer_tokens=np.nan_to_num(demand.answer_tokens + self._uncounted_tokens, nan=ASSUMED_ANSWER_TOKENS),
        )

    def share_capped_below(self, budget: float) -> float:
        """The share of the clients whose own limits leave less room than this, and than the largest budget."""
        return float(np.mean(self._caps < min(budget, self._response.largest)))

    @cached_property
    def _has_caps(self) -> bool:
        return self.share_capped_below(np.inf) > 0

    def under_caps(self, curve: Callable[[Array], Array], budgets: Array) -> Array:
        """The mean of a curve over the clients, each at the budget that it allows. The last axis is the budget's."""
        if not self._has_caps:
            return curve(budgets)
        caps, counts = np.unique(self._caps.clip(self._response.smallest, self._response.largest), return_counts=True)
        values = curve(np.append(budgets, caps))
        held_back = np.less.outer(caps, budgets) * counts[:, None] / SAMPLES
        return values[..., : len(budgets)] * (1 - held_back.sum(axis=0)) + values[..., len(budgets) :] @ held_back

    def _with_clients_caps(self, demand: Demand) -> Demand:
        def accuracy_and_moments(budgets: Array) -> Array:
            each = self._response.demand(budgets)
            return np.array([each.accuracy, each.service_s, each.service_s**2 + each.variance_s2])

        accuracy, mean_s, square_s2 = self.under_caps(accuracy_and_moments, demand.budgets)
        return replace(demand, accuracy=accuracy, service_s=mean_s, variance_s2=np.maximum(square_s2 - mean_s**2, 0))

    @cached_property
    def _caps(self) -> Array:
        """One for each sample request, spread evenly over short and long thoughts."""
        if not len(logged := self._logged.replies.budget_caps):
            return np.full(SAMPLES, np.inf)
        caps = np.quantile(logged, middle_quantiles(), method="nearest")
        golden_order = (np.arange(SAMPLES) * 0.618034 % 1).argsort().argsort()
        return np.maximum(caps[golden_order] - self._line_break, 0)

    @cached_property
    def thought_lengths(self) -> Array | None:
        """Where nothing cuts them. None if they never end by themselves."""
        logged = self._logged.thoughts
        tokens = np.maximum(logged.thinking_tokens - self._line_break, 0)
        return corrected_thoughts(self.swept.thought_lengths, tokens, logged.was_cut)

    @cached_property
    def _capped_lengths(self) -> Array | None:
        return np.minimum(self._lengths, self._caps) if self._has_caps else self.thought_lengths

    @property
    def _lengths(self) -> Array:
        return or_endless(self.thought_lengths)

    def _allowed(self, budgets: Array) -> Array:
        """How long each sample request may think, at each budget."""
        return np.minimum.outer(budgets, self._caps)

    @cached_property
    def swept(self) -> Demand:
        """The source's own, at the budgets that it measured."""
        budgets = [point.budget for point in self._response.curve.points] or [0]
        return replace(self._as_swept(np.array(budgets, dtype=float)), sizes=self._response.curve.sizes)

    @cached_property
    def _answers(self) -> CorrectedAnswers | None:
        replies = self._logged.answers
        if self._workload.answer_tokens is not None or not (len(replies) or self._has_caps):
            return None
        thoughts = np.maximum(replies.thinking_tokens - self._line_break, 0)
        answers = replies.answer_tokens + self._line_break
        return CorrectedAnswers(SweptAnswers(self.swept), self._lengths, thoughts, answers, replies.was_cut)

    @cached_property
    def _prompt_tokens(self) -> float:
        if self._workload.prompt_tokens is not None:
            return self._workload.prompt_tokens
        if self._counts_tokens and len(self._logged.prompt_tokens):
            return float(self._logged.prompt_tokens.mean())
        swept = self._response.curve.prompt_tokens
        return ASSUMED_PROMPT_TOKENS if swept is None else swept

    @cached_property
    def _sizes(self) -> Sizes:
        prompts, answers = self.swept.sizes.prompts, self.swept.sizes.answers
        if self._workload.prompt_tokens is not None:
            prompts = None
        elif len(self._logged.prompt_tokens):
            prompts = multiples(self._logged.prompt_tokens)
        if self._workload.answer_tokens is not None:
            answers = {}
        elif self._answers:
            answers = self._spread_of_answers(self._answers)
        return Sizes(prompts=prompts, answers=answers)

    def _spread_of_answers(self, answers: CorrectedAnswers) -> dict[int, tuple[float, ...]]:
        budgets = np.unique(np.minimum(_SHAPED_BUDGETS, self._response.largest))
        shapes = {}
        for budget, allowed in zip(budgets, self._allowed(budgets), strict=True):
            tokens = answers.samples(allowed) + 1e-9
            shapes[int(budget)] = tuple((tokens / tokens.mean()).round(3).tolist())
        # A plan stores them, so a shape that is like both its neighbours is left out.
        listed = [None, *shapes.values(), None]
        return {b: own for n, (b, own) in enumerate(shapes.items()) if not listed[n] == own == listed[n + 2]}


def _uncounted_tokens(measured: Provenance) -> int:
    """What a server generates beside the thought and the answer that we counted."""
    if measured.line_break_tokens is None:
        return 0
    if measured.thinking_off:
        return 1  # the end of the turn
    opening_and_end_of_turn = 2 + measured.line_break_tokens
    if measured.close:
        return opening_and_end_of_turn + measured.close.tokens
    blank_lines = 0 if measured.as_served else 1 + measured.line_break_tokens
    return opening_and_end_of_turn + 1 + blank_lines
