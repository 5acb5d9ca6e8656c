"""Plans from answers scored by agreement, against plans from the same answers with gold ones."""

import random
from itertools import product

import numpy as np
import pandas as pd

from benchmarks import run_parts, verdict
from benchmarks.curves import GOALS, MODELS, RATE
from tests.support.engines import REFERENCE_DATA
from tests.support.recorded import GRID, PROBE, T0, C, best_worth, judge, recorded
from tokenbudget import demo, fit, load, solve
from tokenbudget.demo.puzzles import draw_puzzle
from tokenbudget.queueing.discrete import FormulaGoal
from tokenbudget.queueing.servers import Fifo

KEYS = ["task", "question", "repeat", "budget"]


def answers_by_budget(thoughts):
    """Budget 0 has the first probe's answer, as in the true curves."""
    rows = []
    for thought, budget in product(thoughts.itertuples(), GRID):
        probes, place = thought.probes.split(), max(budget // PROBE - 1, 0)
        answer = probes[place] if budget < thought.natural_tokens and place < len(probes) else thought.final
        said = ("" if answer == "e" else answer, int(answer == thought.gold), min(budget, thought.natural_tokens))
        rows.append((thought.task, thought.question, thought.repeat, budget, *said))
    table = pd.DataFrame(rows, columns=[*KEYS, "answer", "correct", "thinking_tokens"])
    return table.assign(latency_s=T0 + C * table["thinking_tokens"])


def loss(table, model, folder):
    table.to_csv(folder / "table.csv", index=False)
    curves, tasks, losses = fit(folder / "table.csv", 0), recorded(model), []
    for options in GOALS:
        goal = FormulaGoal(Fifo(RATE), options.get("alpha", 1), options.get("max_latency"))
        plan = solve(curves, arrival_rate=RATE, max_budget=32000, **options)
        losses.append(
            best_worth(model, goal, True) - judge(tasks, [plan.budgets[name] for name in tasks], goal, True)[2]
        )
    return 100 * np.mean(losses)


def qwen3(folder, samples=8):
    path = REFERENCE_DATA / "thoughts/qwen3_answers.csv"
    thoughts = pd.read_csv(path, dtype=dict.fromkeys(("gold", "final", "probes"), str)).fillna({"probes": ""})
    for model, repeats in product(MODELS, (3, 8)):
        own, losses = thoughts[thoughts["model"] == model], []
        for seed in range(samples):
            table = answers_by_budget(own.groupby(["task", "question"]).sample(repeats, random_state=seed))
            losses.append([loss(table.drop(columns=hidden), model, folder) for hidden in ("answer", "correct")])
        gold, agreeing = np.mean(losses, axis=0)
        figures = f"loss {agreeing:.2f} points, against {gold:.2f} with gold answers; {samples * len(GOALS)} plans"
        verdict(f"{model}, {repeats} repeats", figures, "0.5 more", agreeing <= gold + 0.5)


def toy(folder):
    """On real vLLM. Both plans are judged by gold answers on other questions."""
    from tokenbudget.harness.loading import load_thinker
    from tokenbudget.sweep.config import Config
    from tokenbudget.sweep.runner import run_sweep

    thinker, budgets = load_thinker("vllm", demo.model_args("vllm")), [0, 6, 12, 18, 24, 36, 48, 72]
    names, curves = ["demo_medium", "demo_long"], {}
    for score, seed, questions, repeats in (("gold", 0, 80, 3), ("agreement", 0, 80, 3), ("truth", 1, 400, 1)):
        (tasks := folder / f"{score}-tasks").mkdir()
        for name in names:
            rng = random.Random(seed)
            puzzles = pd.DataFrame([vars(draw_puzzle(name, rng)) for _ in range(questions)])
            puzzles[["question"] + ["answer"] * (score != "agreement")].to_csv(tasks / f"{name}.csv", index=False)
            (tasks / f"{name}.yaml").write_text(
                f"task: own_{name}\nclass: !function tokenbudget.harness.task.BudgetTask\ndoc_to_text: question\n"
                f"metadata: {{questions: {name}.csv, grader: number, score: {score.replace('truth', 'gold')}}}\n"
                "generation_kwargs: {answer_prefix: 'Answer:', max_gen_toks: 4}\n"
            )
        settings = {"tasks": [f"own_{name}" for name in names], "include_path": tasks, "latency_questions": 0}
        settings |= {"budgets": budgets, "questions": questions, "repeats": repeats}
        run_sweep(Config(**demo.sweep_settings("vllm", folder / score) | settings), thinker=thinker)
        times = [f"own_{name},{budget},{0.01 + 0.002 * budget}\n" for name, budget in product(names, budgets)]
        (folder / "times.csv").write_text("task,budget,latency_s\n" + "".join(times))
        curves[score] = fit(load(folder / score, folder / "times.csv"), 0)

    thinker.lm.model.llm_engine.engine_core.shutdown()

    def true_objective(plan):
        points = {name: curves["truth"].tasks[name].points for name in plan.tasks}
        accuracy = [np.interp(plan.budgets[name], budgets, [p.accuracy for p in points[name]]) for name in plan.tasks]
        return plan.options.alpha * np.mean(accuracy) - plan.mean_system_time_s

    for alpha in (1, 3):
        plans = [solve(curves[score], **demo.PLANNING | {"alpha": alpha}) for score in ("gold", "agreement")]
        gold, agreeing = map(true_objective, plans)
        figures = f"true J {agreeing:.4f} against {gold:.4f}; budgets {[list(each.budgets.values()) for each in plans]}"
        verdict(f"the toy model, α = {alpha}", figures, "within 2%", agreeing >= 0.98 * gold)


if __name__ == "__main__":
    run_parts(__doc__, qwen3, toy)
