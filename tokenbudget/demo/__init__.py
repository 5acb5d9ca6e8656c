"""A toy reasoning model and its three synthetic tasks. Its numbers say nothing about any real model."""

from pathlib import Path
from typing import Any

MODEL = Path(__file__).parent / "model"
TASKS = ("budget_demo_short", "budget_demo_medium", "budget_demo_long")
BUDGETS = (0, 3, 6, 9, 12, 18, 24, 30, 36, 48, 60, 72)  # it was trained on thoughts of up to 72 tokens
# The goal where the largest budget takes USUAL_THOUGHT_S. Under the paper's goal, thinking would be almost free.
PLANNING: dict[str, Any] = {"arrival_rate": 2, "alpha": 3, "max_budget": BUDGETS[-1]}
USUAL_THOUGHT_S = 0.16


def planning_for(thought_s: float) -> dict[str, Any]:
    """The same trade-off at any speed: on a machine half as fast, the rate is halved and α is doubled."""
    slowness = thought_s / USUAL_THOUGHT_S
    scaled = {"arrival_rate": PLANNING["arrival_rate"] / slowness, "alpha": PLANNING["alpha"] * slowness}
    return PLANNING | {name: float(f"{value:.2g}") for name, value in scaled.items()}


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
