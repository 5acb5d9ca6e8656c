"""A focused sweep's rounds against a world whose thoughts are known, with the tokens that they would generate."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tokenbudget.basics.provenance import Provenance
from tokenbudget.focus.rounds import Scope, next_round
from tokenbudget.measurements import Measurements
from tokenbudget.measurements.frames import SCORES, TIMINGS, frame

ANSWER_TOKENS, TIMED = 8, 5


@dataclass
class Task:
    grid: tuple
    questions: np.ndarray  # of each thought, in the order in which they are asked
    right: object  # from a budget to each thought's verdict
    t0: float
    c: float
    lengths: object = np.inf


def drawn_task(rng, accuracy, grid, t0=0.1, c=0.01, questions=250, repeats=3):
    """Hard questions stay hard across budgets and repeats, and three answers in ten are luck."""
    asked, difficulty, seed = np.tile(np.arange(questions), repeats), rng.random(questions), rng.integers(2**31)

    def right(budget):
        luck = np.random.default_rng([seed, budget]).random((2, len(asked)))
        return np.where(luck[0] < 0.7, difficulty[asked], luck[1]) < accuracy(budget)

    return Task(grid, asked, right, t0, c)


class World:
    def __init__(self, tasks, rng, answer_tokens=ANSWER_TOKENS):
        self.tasks, self.rng, self.answer_tokens, self.timing_tokens = tasks, rng, answer_tokens, 0
        self.capped = any(np.ndim(task.lengths) for task in tasks.values())
        self.held, self.timings = {name: {} for name in tasks}, {}

    def used(self, name, budget):
        return np.minimum(self.tasks[name].lengths, np.full(len(self.tasks[name].questions), budget))

    def measure(self, thoughts, timed):
        for name, wanted in thoughts.items():
            self.held[name] |= wanted
        for name, budgets in timed.items():
            task, used = self.tasks[name], {budget: self.used(name, budget)[:TIMED] for budget in budgets}
            if all((name, budget) in self.timings for budget in budgets):
                continue
            self.timing_tokens += used[max(budgets)].sum() + TIMED * self.answer_tokens * len(budgets)
            for budget, tokens in used.items():
                self.timings[name, budget] = tokens, (task.t0 + task.c * tokens) * self.rng.normal(1, 0.02, TIMED)

    def measurements(self):
        scores = [
            pd.DataFrame(
                {"question": task.questions, "correct": task.right(budget), "thinking_tokens": self.used(name, budget)}
            )[:count].assign(task=name, budget=budget, trials=1, answer_tokens=self.answer_tokens, prompt_tokens=100)
            for name, task in self.tasks.items()
            for budget, count in self.held[name].items()
        ]
        timings = [
            {"task": name, "budget": budget, "question": number, "thinking_tokens": tokens, "latency_s": seconds}
            for (name, budget), pairs in self.timings.items()
            for number, (tokens, seconds) in enumerate(zip(*pairs, strict=True))
        ]
        return Measurements(
            pd.concat(scores).reindex(columns=SCORES).astype(dict.fromkeys(SCORES[1:], float)),
            frame(timings, TIMINGS),
            provenance=Provenance(mode="cap" if self.capped else "exact"),
        )

    @property
    def tokens(self):
        total = self.timing_tokens
        for name, held in self.held.items():
            reached = [self.used(name, b) * (np.arange(len(self.tasks[name].questions)) < n) for b, n in held.items()]
            total += np.max(reached, axis=0).sum() + self.answer_tokens * sum(held.values())
        return total

    def focused(self, focus):
        """Returns the rounds."""
        scopes = {name: Scope(task.grid, len(task.questions)) for name, task in self.tasks.items()}
        rounds = [next_round(None, focus, scopes, self.capped)]
        while rounds[-1].thoughts:
            self.measure(rounds[-1].thoughts, rounds[-1].timed)
            rounds.append(next_round(self.measurements(), focus, scopes, self.capped))
        return rounds

    def whole_grid(self):
        thoughts = {name: dict.fromkeys(task.grid, len(task.questions)) for name, task in self.tasks.items()}
        self.measure(thoughts, {name: task.grid for name, task in self.tasks.items()})
        return self
