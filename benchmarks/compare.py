"""Comparisons of Qwen3-1.7B and 8B from half of their real thoughts, judged on the other half."""

import numpy as np

from benchmarks import run_parts, timed, verdict
from tests.support.recorded import PROBED, PROFILES, answers, recorded
from tokenbudget import compare, fit, solve

DRAWS, REPEATS, THOUGHTS, LARGE_GAP = 30, 3, 128, 0.08
SERVER = {"server": "batching", "arrival_rate": 0.02, "prompt_tokens": 200, "answer_tokens": 10}
LIMITS_S = (15, 40, 100, 300)
SMALL, LARGE = PROFILES


def sampled(model, seen, questions, rng, path):
    answers(model, lambda task, question: rng.choice(seen, REPEATS, replace=False), questions).to_csv(path, index=False)
    return fit(path, 200)


def unseen_accuracy(model, plan, unseen):
    def of_task(task, budget):
        rows = np.concatenate([np.flatnonzero(task.question == each)[unseen] for each in np.unique(task.question)])
        return np.interp(budget, PROBED, task.right[rows].mean(axis=0))

    return np.mean([of_task(recorded(model)[name], budget) for name, budget in plan.budgets.items()])


def choices(folder):
    """Each draw takes 30 questions of each task with replacement, so the truth is over questions it may not have."""
    losses, covered, found, told_apart = [], [], [], []
    for seed in range(DRAWS):
        rng = np.random.default_rng(seed)
        seen, unseen = np.split(rng.permutation(THOUGHTS), 2)
        questions = {name: rng.choice(np.unique(task.question), 30) for name, task in recorded(SMALL).items()}
        curves = {model: sampled(model, seen, questions, rng, folder / "a.csv") for model in PROFILES}
        twin = (SMALL, LARGE)[seed % 2]
        twins = {"one": curves[twin], "other": sampled(twin, unseen, questions, rng, folder / "a.csv")}
        for limit_s in LIMITS_S:
            got = compare(curves, profiles=PROFILES, max_latency=limit_s, **SERVER)
            truth = {name: unseen_accuracy(name, each.plan, unseen) for name, each in got.candidates.items()}
            (other,) = truth.keys() - {got.best}
            gap, (low, high) = truth[got.best] - truth[other], got.candidates[other].gap_interval
            losses.append(max(0, -gap))
            covered.append(low <= gap <= high)
            found += [gap > 0 and low > 0] * bool(abs(gap) >= LARGE_GAP)
            got = compare(twins, profile=PROFILES[twin], max_latency=limit_s, **SERVER)
            told_apart.append(not list(got.candidates.values())[1].may_be_as_good)
    loss = 100 * np.mean(losses)
    verdict("the chosen candidate's loss", f"{loss:.2f} points over {len(losses)} comparisons", "1 at most", loss <= 1)
    verdict("the gap's interval covers the truth", f"{np.mean(covered):.1%}", "90%", np.mean(covered) >= 0.9)
    verdict("two samples of one model told apart", f"{np.mean(told_apart):.1%}", "10%", np.mean(told_apart) <= 0.1)
    verdict("gaps of 8 points or more found", f"{np.mean(found):.1%} of {len(found)}", "80%", np.mean(found) >= 0.8)


def speed(folder):
    """Both sides run in this process, from the tables on, so that neither pays for starting Python."""
    models = {"small": SMALL, "large": LARGE, "again": LARGE}
    tables, profiles = {name: folder / f"{name}.csv" for name in models}, {n: PROFILES[m] for n, m in models.items()}
    for number, (name, model) in enumerate(models.items()):
        answers(model, np.arange(REPEATS) + REPEATS * number).to_csv(tables[name], index=False)
    goal = {"server": "batching", "arrival_rate": 0.05, "max_p95": 60}
    apart, _ = timed(lambda: [solve(tables[name], profile=profiles[name], **goal) for name in models], repeats=3)
    together, _ = timed(lambda: compare(tables, profiles=profiles, **goal), repeats=3)
    figures = f"{together / apart:.2f}× ({together:.1f} s against {apart:.1f} s)"
    verdict("three candidates, against three calls of solve", figures, "1.3× at most", together <= 1.3 * apart)


if __name__ == "__main__":
    run_parts(__doc__, choices, speed)
