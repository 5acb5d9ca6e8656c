"""How long answers are on a server: a sweep says how they change with the budget, and a log corrects that.

A thought that is cut goes on in the answer. So answers after a cut are kept apart from those after an end.
"""

import numpy as np
from numpy.typing import NDArray

from tokenbudget.curves.logged_thoughts import FEWEST_LOGGED
from tokenbudget.curves.request_sizes import ranked_like
from tokenbudget.queueing.demand import ENDLESS, SAMPLES, Array, Demand, or_endless

ENOUGH_CUTS = 8  # among the sample requests, for a budget's mean answer to show what follows a cut
LENGTH_CLASSES, FITTING_ROUNDS = 20, 10
SPREAD_ALIKE = 1.5  # a factor between budgets whose answers are spread alike
SWEEP_WEIGHT = 5  # in logged replies, for how strongly answers depend on the budget


class SweptAnswers:
    """The answer that a sweep leads one to expect, by a thought's tokens and by how many more it would have taken."""

    def __init__(self, demand: Demand) -> None:
        """`demand` is at the sweep's own budgets."""
        self._budgets, self._has_samples = demand.budgets, bool(demand.sizes.answers)
        lengths = or_endless(demand.thought_lengths)
        self._missing = lengths - demand.budgets[:, None]
        self._is_cut = self._missing > 0
        self._samples = demand.answer_tokens[:, None] * demand.sizes.answers_at(demand.budgets) * np.ones(SAMPLES)
        ended = self._samples[-1, ~self._is_cut[-1]]
        self._after_an_end = float(ended.mean() if len(ended) else demand.answer_tokens[-1])
        # What a cut adds to the answer is one factor for its budget times one for what is missing, fitted in turn.
        excess = demand.answer_tokens - self._after_an_end
        self._usual_missing, self._usually_added = np.zeros(1), np.ones(1)
        self._factors = self._factor_by_budget(excess)
        for _ in range(FITTING_ROUNDS if self._has_samples and self._is_cut.any() else 0):
            self._usual_missing, self._usually_added = self._added_by_missing()
            self._factors = self._factor_by_budget(excess)
        self.variance = float(demand.answer_tokens.var())

    def _added_by_missing(self) -> tuple[Array, Array]:
        """For classes of cut thoughts: how much of them was missing, and what that added, up to a factor."""
        missing, added = self._missing[self._is_cut], self._samples[self._is_cut] - self._after_an_end
        factors = self._factors[self._is_cut.nonzero()[0]]
        order, known = np.argsort(missing, kind="stable"), int((missing < ENDLESS / 2).sum())
        classes = [own for own in (*np.array_split(order[:known], LENGTH_CLASSES), order[known:]) if len(own)]
        # A thought that outlasted the sweep may have ended soon after, so it stands for all above the known ones.
        missing = np.minimum(missing, missing[order[:known]].max(initial=0) + 1)
        usual = np.array([added[own] @ factors[own] / (factors[own] @ factors[own] + 1e-9) for own in classes])
        rising = np.maximum.accumulate(np.maximum(usual, 0.01))
        return np.array([np.median(missing[own]) for own in classes]), rising

    def _factor_by_budget(self, excess: Array) -> Array:
        """On what a cut adds, so that each budget keeps its own mean answer. Few cuts lean on the budget before."""
        factors: list[float] = []
        for own, missing in zip(excess, self._missing, strict=True):
            cuts = int((missing > 0).sum())
            trust = min(1.0, cuts / ENOUGH_CUTS)
            shown = own / self._added(missing).mean() if cuts else 0.0
            factors.append(trust * shown + (1 - trust) * (factors[-1] if factors else shown))
        return np.array(factors)

    def _added(self, missing: Array) -> Array:
        return np.where(missing > 0, np.interp(missing, self._usual_missing, self._usually_added), 0)

    def expected(self, thoughts: Array, missing: Array) -> Array:
        factors = np.interp(thoughts, self._budgets, self._factors)
        return np.maximum(self._after_an_end + factors * self._added(missing), 1)

    def spread(self, budget: float, were_cut: bool) -> Array:
        """Such answers at the nearest budget, over what was expected of them. Empty if the sweep has only means."""
        row = np.abs(np.log1p(self._budgets) - np.log1p(budget)).argmin()
        ratios = self._samples[row] / self.expected(self._budgets[[row]], self._missing[row])
        return np.asarray(ratios[(self._is_cut[row] == were_cut) & self._has_samples])


class CorrectedAnswers:
    def __init__(
        self, swept: SweptAnswers, lengths: Array, thoughts: Array, answers: Array, was_cut: NDArray[np.bool_]
    ) -> None:
        """`lengths` are the sample requests' thoughts, where nothing cuts them. The other arrays are the log's."""
        order = np.argsort(thoughts, kind="stable")
        self._swept, self._lengths = swept, lengths
        self._thoughts, self._answers, self._was_cut = thoughts[order], answers[order], was_cut[order]
        self._expected = np.where(was_cut, self._after_cuts(thoughts), swept.expected(thoughts, 0 * thoughts))[order]
        self._slope = self._fitted_slope()

    def _after_cuts(self, thoughts: Array) -> Array:
        """A log does not say how long a cut thought would have been, so it is any of the longer ones."""
        cuts = np.unique(np.quantile(thoughts, np.linspace(0, 1, 101))) if len(thoughts) else np.zeros(1)
        longer = [self._lengths[self._lengths > cut] for cut in cuts]
        means = [
            self._swept.expected(np.array(cut), own - cut if len(own) else np.array(ENDLESS)).mean()
            for cut, own in zip(cuts, longer, strict=True)
        ]
        return np.interp(thoughts, cuts, means)

    def _fitted_slope(self) -> float:
        """What a token more in the sweep's answer is in the log's. A log at one budget leaves it to a guess."""
        if not len(self._answers):
            return 1.0
        guess = np.clip(self._answers.mean() / self._expected.mean(), 1, 2)
        weight, apart = SWEEP_WEIGHT * self._swept.variance + 1e-6, self._expected - self._expected.mean()
        together = apart @ (self._answers - self._answers.mean())
        return max(0.0, float((together + weight * guess) / (apart @ apart + weight)))

    def _like(self, were_cut: bool) -> NDArray[np.bool_]:
        """The logged replies of that kind, or all if those are few."""
        own = self._was_cut == were_cut
        return np.asarray(own | (own.sum() < FEWEST_LOGGED))

    def _corrected(self, expected: Array, were_cut: bool) -> Array:
        if not (rows := self._like(were_cut)).any():
            return expected
        logged, usual = self._answers[rows].mean(), self._expected[rows].mean()
        return np.maximum(logged + self._slope * (expected - usual), expected * min(1, logged / usual))

    def means(self, allowed: Array) -> Array:
        """Each sample request's mean answer, where it may think so many tokens."""
        expected = self._swept.expected(allowed, self._lengths - allowed)
        return np.where(allowed < self._lengths, self._corrected(expected, True), self._corrected(expected, False))

    def samples(self, allowed: Array) -> Array:
        """Answers about those means, as widely spread as their kind is in the log, or else in the sweep."""
        answers, budget = self.means(allowed), allowed.max()
        is_near = np.abs(np.log1p(self._thoughts) - np.log1p(budget)) < np.log(SPREAD_ALIKE)
        for were_cut, logged in ((False, ~self._was_cut), (True, self._was_cut & is_near)):
            own, swept = (allowed < self._lengths) == were_cut, self._swept.spread(budget, were_cut)
            if not own.any():
                continue
            if logged.sum() >= FEWEST_LOGGED:
                answers[own] = answers[own].mean() * self._logged_spread(logged, were_cut, int(own.sum()))
            elif len(swept):
                answers[own] *= ranked_like(swept, int(own.sum()))
            elif len(self._answers):
                answers[own] *= self._logged_spread(self._like(were_cut), were_cut, int(own.sum()))
        return answers

    def _logged_spread(self, rows: NDArray[np.bool_], were_cut: bool, count: int) -> Array:
        return np.array(ranked_like(self._answers[rows] / self._corrected(self._expected[rows], were_cut), count))
