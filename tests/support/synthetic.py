"""Made-up measurements and problems with a known truth."""

import json

import numpy as np

from tokenbudget.measurements.paper import TABLE_I
from tokenbudget.queueing.discrete import contributions
from tokenbudget.queueing.problem import Problem, Traffic
from tokenbudget.queueing.servers import Fifo

GRID = (0, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 8192)


def accuracy(task, budget):
    return task.D + task.A * (1 - np.exp(-task.b * budget))


def table(rng, tasks=TABLE_I, grid=GRID, trials=750):
    """A measurement table with binomial accuracy and 2% noise on latency."""
    rows = [
        f"{name},{budget},{rng.binomial(trials, accuracy(task, budget)) / trials},{trials},"
        f"{(task.t0 + task.c * budget) * rng.normal(1, 0.02)}"
        for name, task in tasks.items()
        for budget in grid
    ]
    return "\n".join(["task,budget,accuracy,n,latency_s", *rows, ""])


def random_problem(rng, tasks, idle_load=None, server=Fifo, alpha=None, max_budget=32768):
    """`idle_load` is λE[S] with no thinking."""
    D = rng.uniform(0, 0.5, tasks)
    t0, share = rng.uniform(0.02, 0.3, tasks), rng.dirichlet(np.full(tasks, 5.0))
    rate = 0.1 if idle_load is None else idle_load / (share @ t0)
    A, b, c = rng.uniform(0, 1 - D), 10 ** rng.uniform(-4, -0.7, tasks), rng.uniform(0.005, 0.02, tasks)
    return Problem(A, b, D, t0, c, share, np.zeros(tasks), server(rate), alpha or 10 ** rng.uniform(0, 3), max_budget)


def random_menus(rng, tasks, points):
    service = np.sort(10 ** rng.uniform(-1, 1.3, (tasks, points)))
    accuracy = np.clip(0.4 + 0.25 * np.log10(service) + rng.normal(0, 0.1, service.shape), 0, 1)
    rows = zip(
        rng.dirichlet(np.full(tasks, 5.0)), accuracy, service, (rng.random(service.shape) * service) ** 2, strict=True
    )
    return [contributions(Traffic(np.full(points, share), *rest)) for share, *rest in rows]


def write_run(
    folder,
    task,
    budget,
    scores,
    *,
    stamp="2026-01-01T00-00-00",
    date=0,
    samples=True,
    latency_s=None,
    padding="",
    **changes,
):
    """Files like those of a run under the plugin. `scores` has a row for each question and a column for each repeat."""
    scores = np.array(scores, dtype=float).reshape(len(scores), -1)
    record = {
        "format": 1,
        "model": "m",
        "revision": None,
        "demo": False,
        "device": "GPU A",
        "versions": {},
        "seed": 0,
        "line_break_tokens": 1,
    }
    settings = {
        "mode": "exact",
        "wait_text": "Wait",
        "answer_prefix": "",
        "max_gen_toks": 8,
        "sampling": {"temperature": 0.1},
    }
    record, settings = ({key: changes.get(key, value) for key, value in part.items()} for part in (record, settings))
    timings = [
        {"doc_id": n, "latency_s": s, "thinking_tokens": budget, "device": record["device"]}
        for n, s in enumerate(latency_s or ())
    ]
    settings |= {"budget": budget, "doc_ids": list(range(len(scores))), "trials": scores.size, "timings": timings}
    results = {
        "results": {task: {"acc,none": scores.mean()}},
        "date": date,
        "tokenbudget": record | {"tasks": {task: settings}},
    }
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"results_{stamp}.json").write_text(json.dumps(results))
    if samples:
        with (folder / f"samples_{task}_{stamp}.jsonl").open("w") as file:
            for (doc_id, repeat), score in np.ndenumerate(scores):
                row = {"doc_id": doc_id, "repeat": repeat, "filter": "none", "acc": score, "thinking_tokens": budget}
                print(json.dumps(row | {"doc": {"question": padding}}), file=file)


def write_experiment(folder, rng, questions=250, repeats=3, grid=GRID, padding=""):
    """The paper's experiment as harness outputs. Hard questions stay hard across budgets and repeats."""
    for name, task in TABLE_I.items():
        difficulty = rng.random((questions, 1))
        for budget in grid:
            draws = np.where(rng.random((questions, repeats)) < 0.7, difficulty, rng.random((questions, repeats)))
            latency_s = ((task.t0 + task.c * budget) * rng.normal(1, 0.02, 5)).tolist()
            write_run(
                folder / f"{name}-{budget}",
                f"budget_{name}",
                budget,
                draws < accuracy(task, budget),
                latency_s=latency_s,
                padding=padding,
            )
