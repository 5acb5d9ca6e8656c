"""Single answers from samples files, to see why a score is what it is."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import find_task
from tokenbudget.measurements.candidate_folders import refuse_to_pool
from tokenbudget.measurements.frames import UnusableError
from tokenbudget.measurements.harness_files import find_files, results_among
from tokenbudget.measurements.runs import Run, read_results
from tokenbudget.measurements.samples import sample_rows


@dataclass(frozen=True)
class GradedAnswer:
    question: int  # lm-eval's doc_id
    budget: int
    repeat: int
    score: float
    gold: str
    answer: str | None  # what the grader read
    is_recorded: bool  # whether it is known what the grader read; our tasks did not record that up to version 0.4
    is_unread: bool
    reply: str
    prompt: str
    thought: str | None  # read only for a single question


def runs_of_task(source: Path, task: str | None, metric: str | None) -> list[Run]:
    """Those that logged their samples, by rising budget. With one task in the source, it need not be named."""
    if not source.exists():
        raise TokenBudgetError(f"{source} does not exist. Name a sweep's folder, or one of lm_eval runs.")
    refuse_to_pool(source)
    found = (run for path in results_among(find_files([source])) for run in read_results(path, metric))
    if not (runs := [run for run in found if isinstance(run, Run) and run.samples_path]):
        raise TokenBudgetError(f"Found no samples of a run with a budget in {source}. lm_eval needs --log_samples.")
    tasks = sorted({run.task for run in runs})
    if task is None and len(tasks) > 1:
        raise TokenBudgetError(f"{source} holds {', '.join(tasks[:30])}. Choose one with --task.")
    name = find_task(task or tasks[0], tasks, "--task")
    own = sorted((run for run in runs if run.task == name), key=lambda run: (run.budget, run.date))
    if metric and not all(metric in (run.metric, *run.metric.split(",")) for run in own):
        raise TokenBudgetError(f"{name} has no metric {metric!r}; it has {own[0].metric}.")
    return own


def answers_in(run: Run, question: int | None = None) -> Iterator[GradedAnswer]:
    assert run.samples_path is not None
    metric, _, filter_name = run.metric.partition(",")
    try:
        for _, row in sample_rows(run.samples_path):
            if "resps" not in row:
                raise TokenBudgetError(f"{run.samples_path} is a copy without text. Name the original folder.")
            if row.get("filter", filter_name) == filter_name and question in (None, row["doc_id"]):
                thought = None if question is None else _thought(row, run.samples_path)
                yield _answer(row, run, float(row[metric]), thought)
    except UnusableError as reason:
        raise TokenBudgetError(f"{reason}.") from None
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise TokenBudgetError(f"{run.samples_path} has a damaged row ({error!r}).") from None


def _answer(row: dict[str, Any], run: Run, score: float, thought: str | None) -> GradedAnswer:
    is_recorded = "answer" in row or run.conditions.grader_version is None
    read = row.get("answer", row["filtered_resps"][0] if is_recorded else None)
    read = None if read == "[invalid]" else read
    arguments = row["arguments"]
    return GradedAnswer(
        question=row["doc_id"],
        budget=run.budget,
        repeat=row.get("repeat", 0),
        score=score,
        gold=str(row["target"]),
        answer=None if read is None else _joined(read, " | "),
        is_recorded=is_recorded,
        is_unread=bool(row.get("no_answer", read is None)),
        reply=_joined(row["resps"][0], "\n---\n"),
        prompt=str(arguments["gen_args_0"]["arg_0"] if isinstance(arguments, dict) else arguments[0][0]),
        thought=thought,
    )


def _joined(value: Any, separator: str) -> str:
    """A task with `repeats` has a list of replies in one row."""
    return separator.join(map(str, value)) if isinstance(value, list) else str(value)


def _thought(row: dict[str, Any], samples: Path) -> str | None:
    """A sweep's row points into its journal, where the thought stands once for all budgets."""
    if "thought" in row:
        return _joined(row["thought"], "\n---\n")
    if not (pointer := row.get("thought_ref")) or not (path := samples.parent / pointer["file"]).is_file():
        return None
    with path.open("rb") as file:
        (line,) = islice(file, pointer["line"] - 1, pointer["line"])
    return str(json.loads(line)["thought"][: pointer["characters"]])
