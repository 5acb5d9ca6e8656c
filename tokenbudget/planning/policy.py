"""A plan as the request fields that vLLM's OpenAI-compatible server takes."""

import json
import shlex
from pathlib import Path
from typing import Any, Literal

from tokenbudget.basics.names import find_task
from tokenbudget.basics.provenance import Provenance
from tokenbudget.basics.stored import Stored, read_stored
from tokenbudget.planning.plan import Plan

ANSWER_TOKENS = 1024
MARKER_TOKENS = 8
_GPT_OSS_MARKERS = {
    "reasoning_start_str": "<|channel|>analysis<|message|>",
    "reasoning_end_str": "<|end|><|start|>assistant<|channel|>final<|message|>",
}
# By a part of the model's name. vLLM's parser for gpt-oss knows no markers, and budgets need them.
_PARSERS = {
    "gpt-oss": ["openai_gptoss", "--reasoning-config", json.dumps(_GPT_OSS_MARKERS)],
    "r1": ["deepseek_r1"],
    "qwq": ["deepseek_r1"],
    "stral": ["mistral"],
}


class Policy(Stored):
    format: Literal[1] = 1
    tasks: dict[str, dict[str, int | float]]
    server_flags: tuple[str, ...]
    notes: tuple[str, ...]

    @classmethod
    def read(cls, path: str | Path) -> "Policy":
        return read_stored(cls, Path(path), "a policy from `tokenbudget policy`")

    @property
    def command_line(self) -> str:
        return shlex.join(self.server_flags)

    def apply(self, task: str, request: dict[str, Any]) -> dict[str, Any]:
        """A chat completion's JSON body, with the task's fields added."""
        return request | self.tasks[find_task(task, self.tasks, "the policy")]


def policy(plan: Plan, answer_tokens: int | None = None) -> Policy:
    measured = plan.provenance
    if answer_tokens is None:  # an allowance that was measured behind a prefix is too tight without one
        answer_tokens = (measured.answer_prefix is False and measured.max_gen_toks) or ANSWER_TOKENS
    model = (measured.model or "").lower().rpartition("/")[2]
    flags = ["--reasoning-parser", *next((flags for sign, flags in _PARSERS.items() if sign in model), ["qwen3"])]
    if batch := 1 if plan.options.server == "fifo" else plan.options.max_batch:
        flags += ["--max-num-seqs", str(batch)]
    caps = {name: budget + (measured.line_break_tokens or 0) for name, budget in plan.budgets.items()}
    return Policy(
        tasks={
            name: {"thinking_token_budget": cap, "max_tokens": cap + MARKER_TOKENS + answer_tokens}
            | dict(measured.sampling)
            for name, cap in caps.items()
        },
        server_flags=tuple(flags),
        notes=tuple(serving_differences(measured)),
    )


def serving_differences(measured: Provenance) -> list[str]:
    """How a server will depart from the measurements behind a plan."""
    notes = []
    if measured.mode != "cap":
        notes.append(
            "A server caps the thought, and this plan was not measured under a cap. Thoughts that end early will be "
            "faster than planned, and lose whatever accuracy the forced extra thinking gave."
        )
    if measured.answer_prefix or (measured.answer_prefix is None and measured.mode != "cap"):
        notes.append(
            "A server adds no answer prefix. Without one the model may go on reasoning in its answer, which is slower "
            "than planned and can be more accurate, most of all at small budgets."
        )
    if notes:
        notes.append(
            'To measure as the server runs, use gen_kwargs {budget_mode: cap, answer_prefix: "", max_gen_toks: 1024}.'
        )
    return notes
