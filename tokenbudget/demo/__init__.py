"""A toy reasoning model and its three synthetic tasks. Its numbers say nothing about any real model."""

from pathlib import Path
from typing import Any

MODEL = Path(__file__).parent / "model"
TASKS = ("budget_demo_short", "budget_demo_medium", "budget_demo_long")
BUDGETS = (0, 3, 6, 9, 12, 18, 24, 30, 36, 48, 60, 72)  # it was trained on thoughts of up to 72 tokens
# The toy model answers in milliseconds, so at the paper's load and α thinking would cost almost nothing.
PLANNING: dict[str, Any] = {"arrival_rate": 2, "alpha": 3, "max_budget": BUDGETS[-1]}


def model_args(engine: str) -> dict[str, Any]:
    own = {"enforce_eager": True, "max_model_len": 2048} if engine == "vllm" else {"device": "cpu", "batch_size": 256}
    return {"pretrained": str(MODEL), "dtype": "float32"} | own


def sweep_settings(engine: str, output: Path) -> dict[str, Any]:
    return {
        "model": engine,
        "model_args": model_args(engine),
        "tasks": TASKS,
        "budgets": BUDGETS,
        "questions": 250,
        "questions_per_shard": 250,
        "repeats": 1,
        "latency_questions": 10,
        "output": output,
    }
