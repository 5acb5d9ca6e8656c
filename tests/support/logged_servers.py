"""A model whose cut thoughts go on in the answer: its sweep, its server's log, and what a plan from both delivers."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import pandas as pd

from tests.support.simulated_server import SimulatedServer
from tests.support.wrong_servers import PROFILE, PROMPT_TOKENS, Requests, column, poisson, steady
from tokenbudget import fit, solve

SWEPT_BUDGETS = (0, 64, 128, 256, 512, 1024, 2048, 4096)
MOST_IN_THE_ANSWER = 600


def made_up_thoughts():
    rng = np.random.default_rng(0)
    return {
        name: np.ceil(rng.lognormal(np.log(median), 0.7, 400)) for name, median in (("sums", 500), ("proofs", 1300))
    }


def answer_tokens(usual, length, thought):
    return usual + np.minimum(0.5 * (length - thought), MOST_IN_THE_ANSWER).astype(int)


def usual_answers(rng, count):
    return np.ceil(rng.lognormal(4, 0.5, count)).astype(int)


@dataclass
class Thinkers(Requests):
    lengths: np.ndarray = None
    caps: np.ndarray = None  # the clients' own

    @classmethod
    def of(cls, thoughts, rate, count, seed, cap=np.inf):
        """Every other client allows no more than `cap`."""
        rng = np.random.default_rng(seed)
        tasks = rng.choice(list(thoughts), count).tolist()
        lengths = np.array([rng.choice(thoughts[task]) for task in tasks])
        prompts, caps = np.full(count, PROMPT_TOKENS), np.resize([cap, np.inf], count)
        return cls(poisson(count, rng, rate), tasks, prompts, usual_answers(rng, count), lengths, caps)

    def thought(self, index, budget):
        return int(min(budget, self.lengths[index], self.caps[index]))

    def answer(self, index, thought):
        return int(answer_tokens(self.answers[index], self.lengths[index], thought))

    def accuracy(self, thoughts):
        return 0.2 + 0.7 * thoughts / self.lengths


def swept(thoughts, folder):
    """The curves of a sweep, with the server's profile as a sweep on vLLM has it."""
    rng, tables = np.random.default_rng(1), []
    for task, lengths in thoughts.items():
        usual, luck = usual_answers(rng, len(lengths)), rng.permutation(len(lengths)) / len(lengths)
        for budget in SWEPT_BUDGETS:
            thought = np.minimum(lengths, budget).astype(int)
            rows = {"task": task, "question": range(len(lengths)), "budget": budget, "prompt_tokens": PROMPT_TOKENS}
            rows |= {"correct": (luck < 0.2 + 0.7 * thought / lengths).astype(int), "thinking_tokens": thought}
            tables.append(pd.DataFrame(rows | {"answer_tokens": answer_tokens(usual, lengths, thought)}))
    pd.concat(tables).to_csv(folder / "sweep.csv", index=False)
    return replace(fit(folder / "sweep.csv", resamples=50), profile=PROFILE)


def served(requests, budgets, **server):
    """The log of a server that gives each task its budget. `server` is for SimulatedServer."""
    passages = SimulatedServer(PROFILE, steady(), **server).serve(
        requests, lambda task, now_s: SimpleNamespace(budget=budgets[task]), lambda *_: None
    )
    thoughts, given = column(passages, "thought"), np.minimum([budgets[task] for task in requests.tasks], requests.caps)
    closed_by = np.select([column(passages, "was_cut"), thoughts < requests.lengths], ["deadline", "budget"], "model")
    rows = {"arrival_s": 1.8e9 + requests.arrivals_s, "task": requests.tasks, "budget": given.astype(int)}
    rows |= {"prompt_tokens": requests.prompts, "thinking_tokens": thoughts}
    rows |= {"output_tokens": thoughts + [requests.answer(*pair) for pair in enumerate(thoughts)]}
    rows |= {"latency_s": column(passages, "latency_s"), "status": 200, "closed_by": closed_by}
    return pd.DataFrame(rows | {"budget_cap": pd.Series(requests.caps).replace(np.inf, np.nan).astype("Int64")})


@dataclass(frozen=True)
class Day:
    """The log's server, and the traffic that is planned for."""

    logged_rate: float = 2.0
    rate: float = 2.0
    limit_s: float = 30.0
    shorter_by: float = 1.0  # than the sweep's thoughts
    deadline_s: float | None = None  # of the log's server


DAYS = {
    "a quiet log at large budgets, for a busier server": Day(logged_rate=0.5, rate=2.5, limit_s=35),
    "thoughts a third as long as the sweep's": Day(logged_rate=3.0, rate=3.0, limit_s=25, shorter_by=3),
    "a log with a deadline, judged without": Day(limit_s=35, deadline_s=35),
}


def promised_and_delivered(day, thoughts, folder, seed=0, count=3000):
    """The p95 of a plan from one day's log, and of its budgets on a longer day that it has not seen."""
    real = {task: np.ceil(lengths / day.shorter_by) for task, lengths in thoughts.items()}
    largest, log = dict.fromkeys(thoughts, SWEPT_BUDGETS[-1]), folder / "log.csv"
    served(Thinkers.of(real, day.logged_rate, count, seed), largest, limit_s=day.deadline_s).to_csv(log, index=False)
    plan = solve(swept(thoughts, folder), log=log, arrival_rate=day.rate, max_p95=day.limit_s)
    next_day = served(Thinkers.of(real, day.rate, 4 * count, seed + 100), plan.budgets)
    return plan, plan.simulated.p95_system_time_s, next_day["latency_s"].quantile(0.95)
