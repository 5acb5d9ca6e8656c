"""The error of a difference between two accuracies, paired by question wherever both sides were asked the same ones.

An accuracy's error is a sum of independent parts, such as one question's luck. A part that both sides have cancels.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from tokenbudget.basics.names import name_key
from tokenbudget.curves.task_curve import TaskCurve, column
from tokenbudget.planning.plan import Interval
from tokenbudget.planning.scenario import Scenario
from tokenbudget.queueing.demand import Array

Parts = Mapping[Hashable, float]


@dataclass(frozen=True)
class AccuracyError:
    of_questions: dict[str, Parts]  # by task and question
    others: Parts

    @classmethod
    def of(cls, scenario: Scenario, budgets: Array, name: str = "") -> "AccuracyError | None":
        """None if a task has only parameters. Errors under different names share nothing but their questions."""
        of_questions, others = dict[str, Parts](), dict[Hashable, float]()
        for (task, curve), share, budget, response in zip(
            scenario.tasks.items(), scenario.share, budgets, scenario.responses, strict=True
        ):
            if curve.question_effects is None:
                return None
            measured, accuracy = column(curve.points, "accuracy")
            weights = np.array([np.interp(budget, measured, unit) for unit in np.eye(len(measured))])
            of_questions[name_key(task)] = dict((curve.question_effects @ (share * weights)).items())
            others |= {(name, task, *key): share * part for key, part in _beside_questions(curve, weights)}
            # No measurement vouches for what the curve gains past the last point.
            at_the_edge, planned = response.accuracy(np.array([min(budget, measured[-1]), budget], dtype=float))
            others[name, task, "beyond"] = share * float(planned - at_the_edge)
            # Where the curve and the points differ, either may be the one that is off.
            residuals = weights * (response.accuracy(measured) - accuracy)
            others |= {(name, task, "curve", index): share * part for index, part in enumerate(residuals)}
        return cls(of_questions, others)

    def shares_questions_with(self, other: "AccuracyError") -> bool:
        return all(own.keys() & other.of_questions[task].keys() for task, own in self.of_questions.items())


def _beside_questions(curve: TaskCurve, weights: Array) -> Iterator[tuple[tuple[Hashable, ...], float]]:
    assert curve.variance_beside_questions is not None
    yield from (
        (("point", index), part) for index, part in enumerate(weights * np.sqrt(curve.variance_beside_questions))
    )
    if curve.questions_in_totals:
        share = float(weights @ column(curve.points, "accuracy")[1])
        yield ("questions",), np.sqrt(share * (1 - share) / curve.questions_in_totals)


def difference_interval(
    difference: float, one: AccuracyError, other: AccuracyError, paired: bool, more_variance: float = 0.0
) -> Interval:
    """The 95% interval of `difference`, by Student's t with the questions' degrees of freedom."""
    from scipy.special import stdtrit

    variance, freedom = _variance(one.others, other.others) + more_variance, 0
    for task, own in one.of_questions.items():
        theirs = other.of_questions[task]
        variance += _variance(own, theirs) if paired else _variance(own, {}) + _variance(theirs, {})
        freedom += max(0, len(own) - 1, len(theirs) - 1)
    half = float(stdtrit(freedom or np.inf, 0.975) * np.sqrt(variance))
    return difference - half, difference + half


def _variance(one: Parts, other: Parts) -> float:
    return sum((one.get(key, 0.0) - other.get(key, 0.0)) ** 2 for key in {**one, **other})
