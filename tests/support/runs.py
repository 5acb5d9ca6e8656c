"""Runs through real lm-eval and real sweeps, and the rows that they give."""

import json
from copy import deepcopy

from tokenbudget.basics.bundled import TASK_FILES
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.runner import run_sweep


def evaluate(thinker, task_manager, task="budget_demo_long", limit=8, options=None, **gen_kwargs):
    from lm_eval import simple_evaluate

    defaults = {"apply_chat_template": True, "bootstrap_iters": 0, "limit": limit, "task_manager": task_manager}
    return simple_evaluate(thinker.lm, tasks=[deepcopy(task)], gen_kwargs=gen_kwargs, **defaults | (options or {}))


def demo_task(**changes):
    from lm_eval.tasks._yaml_loader import load_yaml

    return load_yaml(TASK_FILES / "demo/budget_demo_long.yaml") | changes


def save(results, folder):
    """As a results file with no samples beside it."""
    folder.mkdir()
    (folder / "results.json").write_text(json.dumps(results | {"samples": None}, default=str))


def rows_of(results):
    return [row for rows in results["samples"].values() for row in rows]


def sweep_config(thinker, output, **changes):
    given = {"model": thinker.engine.name, "model_args": dict(thinker.model_args), "tasks": ["budget_demo_long"]}
    grid = {"budgets": [0, 6, 24], "questions": 6, "repeats": 1, "latency_questions": 0}
    return Config(**given | grid | changes, output=output)


def swept_rows(folder):
    """By question, budget and repeat, each with the thought that it points to."""
    rows = {}
    for path in sorted(folder.rglob("samples_*.jsonl")):
        for row in map(json.loads, path.read_text().splitlines()):
            pointer = row["thought_ref"]
            line = (path.parent / pointer["file"]).read_text().splitlines()[pointer["line"] - 1]
            key = row["doc_id"], row["budget"], row["repeat"]
            assert key not in rows
            rows[key] = row | {"thought": json.loads(line)["thought"][: pointer["characters"]]}
    return rows


def kept_as_they_were(before, after):
    """Whether each earlier row is still there, with all its fields. A later format may add others."""
    return all(row.items() <= after[key].items() for key, row in before.items())


def check_sweep_equals_separate_runs(
    thinker, task_manager, folder, task, budgets, questions, monkeypatch, **gen_kwargs
):
    """Every sequence that separate runs have the engine answer from, the sweep has too, with the same answer."""
    from tokenbudget.thinking.job import Job

    seen, reply = set(), Job.reply

    def recording(job, budget, timed=False):
        seen.add((budget, tuple(job.answers[budget].context), tuple(job.answers[budget].ids)))
        return reply(job, budget, timed)

    monkeypatch.setattr(Job, "reply", recording)
    run_sweep(
        sweep_config(thinker, folder, tasks=[task], budgets=budgets, questions=questions, gen_kwargs=gen_kwargs),
        thinker=thinker,
    )
    swept, branched = swept_rows(folder), seen.copy()
    seen.clear()
    for budget in budgets:
        results = evaluate(
            thinker, task_manager, task, questions, thinking_budget=budget, latency_questions=0, **gen_kwargs
        )
        for row in rows_of(results):
            same = (
                "acc",
                "resps",
                "thought",
                "thinking_tokens",
                "answer_tokens",
                "forced_close",
                "doc_hash",
                "prompt_hash",
            )
            assert {key: swept[row["doc_id"], budget, 0][key] for key in same} == {key: row[key] for key in same}
    assert seen == branched
    assert len(swept) == len(budgets) * questions
    return swept
