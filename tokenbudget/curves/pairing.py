"""A task's answers by question, so that budgets which share questions are compared on them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tokenbudget.queueing.demand import Array

DIFFICULTIES = 200
MANY_REPEATS = 8


@dataclass(frozen=True)
class Counts:
    """Columns are budgets. Rows are questions, except in the bare totals, which name none."""

    budgets: Array
    correct: Array
    trials: Array
    bare_correct: Array
    bare_trials: Array
    questions: Array

    @classmethod
    def of(cls, scores: pd.DataFrame) -> "Counts":
        budgets, column = np.unique(scores["budget"].to_numpy(), return_inverse=True)
        counts = scores[["correct", "trials"]].to_numpy()
        known = scores["question"].notna().to_numpy()
        question, ids = pd.factorize(scores["question"][known], sort=True)
        by_question, bare = np.zeros((len(ids), len(budgets), 2)), np.zeros((len(budgets), 2))
        np.add.at(by_question, (question, column[known]), counts[known])
        np.add.at(bare, column[~known], counts[~known])
        return cls(budgets, by_question[..., 0], by_question[..., 1], bare[:, 0], bare[:, 1], np.asarray(ids))


def on_other_questions(curves: Array, questions: float, rng: np.random.Generator) -> Array:
    """Each row of accuracies as it might be over all questions, if it was measured on so few.

    A question that is easy at one budget is easy at all, so a whole curve moves together: this is a Bayesian bootstrap
    of the questions by their difficulty, with half a question more at either end.
    """
    weights = rng.gamma([0.5, *[questions / DIFFICULTIES] * DIFFICULTIES, 0.5], size=(len(curves), DIFFICULTIES + 2))
    solved = (weights.cumsum(axis=1) / weights.sum(axis=1, keepdims=True))[:, :-1]
    measured = np.linspace(0, 1, DIFFICULTIES + 1)
    return np.array([np.interp(curve, measured, own) for curve, own in zip(curves, solved, strict=True)])


class Estimate:
    """The accuracy at each budget, and how the budgets' errors go together.

    A budget that was asked only some of a neighbour's questions is moved by what those questions' luck was worth at
    that neighbour. Otherwise an easy subset would look like a rise of the curve.
    """

    def __init__(self, counts: Counts) -> None:
        self.counts, self.budgets = counts, counts.budgets
        self.trials = counts.trials.sum(axis=0) + counts.bare_trials
        self.observed = (counts.correct.sum(axis=0) + counts.bare_correct) / self.trials
        asked = counts.trials > 0
        shares = counts.correct / np.where(asked, counts.trials, 1)
        weights = counts.trials / np.maximum(counts.trials.sum(axis=0), 1e-300)
        self._plain = counts.trials / self.trials * (shares - np.sum(weights * shares, axis=0))
        self._influence = self._plain.copy()  # of each question on each budget's accuracy
        self.accuracy = self.observed.copy()
        anchors: list[int] = []
        for column in np.argsort(-asked.sum(axis=0), kind="stable").tolist():
            if counts.bare_trials[column]:
                continue
            if fuller := [other for other in anchors if asked[asked[:, column], other].all()]:
                self._anchor(column, min(fuller, key=lambda other: abs(other - column)), shares, weights[:, column])
            anchors.append(column)

    def _anchor(self, column: int, anchor: int, shares: Array, weights: Array) -> None:
        there = weights @ shares[:, anchor]
        if abs(luck := there - self.accuracy[anchor]) < 1e-12:
            return
        mine, theirs = shares[:, column] - self.observed[column], shares[:, anchor] - there
        prior = weights @ weights / 4  # one question's worth of belief that the two move together
        slope = np.clip((weights @ (mine * theirs) + prior) / (weights @ theirs**2 + prior), 0, 1)
        self.accuracy[column] = np.clip(self.observed[column] - slope * luck, 0, 1)
        self._influence[:, column] = weights * (mine - slope * theirs) + slope * self._influence[:, anchor]

    @property
    def covariance(self) -> Array:
        questions = (self.counts.trials > 0).sum(axis=0)
        scaled = self.question_effects.to_numpy()
        shared = scaled.T @ scaled
        # Few questions make some differences between budgets look exact, so each budget keeps noise of its own.
        own = np.minimum(len(self.budgets) / np.maximum(questions, 1), 0.5) * np.diag(shared) / 2
        own += np.where(questions > 0, 0.5 / self.trials / np.maximum(questions, 1), 0)
        own += np.where(questions == 1, 0.25, 0)  # one question says nothing of the others
        return shared + np.diag(own + self._variance_of_totals)

    @property
    def _variance_of_totals(self) -> Array:
        counts = self.counts
        share = (counts.bare_correct + 0.5) / (counts.bare_trials + 1)
        return np.asarray(counts.bare_trials * share * (1 - share) / self.trials**2)

    @property
    def variance_beside_questions(self) -> Array:
        """Of each budget. Totals name no questions, and a few questions that were all right show no spread."""
        questions = (self.counts.trials > 0).sum(axis=0)
        of_few = np.where(questions > 0, 0.25 / self.trials / np.maximum(questions, 1), 0) + 0.25 * (questions == 1)
        return np.asarray(self._variance_of_totals + of_few)

    @property
    def repeat_variance(self) -> Array | None:
        """Each budget's noise on these very questions. None if no budget asked them often enough to show it.

        A focused sweep asks some budgets only a few times. Those keep their whole variance.
        """
        counts = self.counts
        if counts.bare_trials.any():
            return None
        is_repeated = np.nanmedian(np.where(counts.trials > 0, counts.trials, np.nan), axis=0) >= MANY_REPEATS
        if not is_repeated.any():
            return None
        spread = counts.correct * (counts.trials - counts.correct) / np.maximum(counts.trials - 1, 1)
        return np.where(is_repeated, (spread.sum(axis=0) + 0.5) / self.trials**2, np.diag(self.covariance))

    @property
    def question_effects(self) -> pd.DataFrame:
        """By question and budget, what each question's luck adds to the accuracy. Their squares sum to its variance."""
        questions = (self.counts.trials > 0).sum(axis=0)
        scaled = self._influence * np.sqrt(questions / np.maximum(questions - 1, 1))
        return pd.DataFrame(scaled, index=self.counts.questions, columns=self.budgets)

    def resampled(self, resamples: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Budgets, and correct answers and trials at each: the full data in row 0, then each resample.

        Budgets and repeats share their questions, so whole questions are drawn. Bare totals are drawn as binomials.
        """
        counts, questions = self.counts, len(self.counts.trials)
        correct, trials, shift = np.zeros((3, resamples, len(self.budgets)))
        anchoring = self._influence - self._plain
        for row in range(resamples if questions else 0):
            drawn = np.bincount(rng.integers(questions, size=questions), minlength=questions)
            correct[row], trials[row], shift[row] = drawn @ counts.correct, drawn @ counts.trials, drawn @ anchoring
        share = (counts.bare_correct + 0.5) / (counts.bare_trials + 1)  # five right out of five is not certainty
        correct += rng.binomial(counts.bare_trials.round().astype(int), share, correct.shape)
        trials += counts.bare_trials
        correct = np.clip(correct + trials * (self.accuracy - self.observed + shift), 0, trials)
        return self.budgets, np.vstack([self.accuracy * self.trials, correct]), np.vstack([self.trials, trials])
