"""The scores of harness runs, with no draw counted twice."""

import math
from collections import defaultdict
from collections.abc import Iterator

import pandas as pd

from tokenbudget.measurements.frames import SCORES, Golds, UnusableError, frame
from tokenbudget.measurements.question_register import QuestionRegister
from tokenbudget.measurements.runs import Run
from tokenbudget.measurements.samples import SAMPLE_COLUMNS, read_samples

Sampled = tuple[Run, pd.DataFrame | None]  # a run, with its rows if it logged them


def scores_of(runs: list[Run], warnings: list[str]) -> tuple[pd.DataFrame, dict[str, Golds]]:
    """The scores, and what each task was graded against. `runs` are in order of their dates."""
    registers: defaultdict[str, QuestionRegister] = defaultdict(QuestionRegister)
    keyed_first = sorted(runs, key=lambda run: not run.questions)
    rows = {id(run): _rows(run, registers[run.task], warnings) for run in keyed_first}
    for task, register in registers.items():
        own = [run for run in runs if run.task == task]
        register.check_files(own)
        unchecked = next((run for run in own if run.question_file and not (run.questions or run.samples_path)), None)
        if unchecked and any(run.questions for run in own):
            warnings.append(
                f"{unchecked.path} is from an earlier version and has no samples, so it is not known whether it was "
                "graded against the same gold answers as the newer runs."
            )
    by_draw: defaultdict[tuple[str, int, int | None], list[Sampled]] = defaultdict(list)
    for run in runs:
        by_draw[run.task, run.budget, run.seed].append((run, rows[id(run)]))
    scores = pd.concat(map(_counted_once, by_draw.values()), ignore_index=True)
    warnings += _repeated_draws(runs, scores)
    return scores, {task: register.golds for task, register in registers.items()}


def _repeated_draws(runs: list[Run], scores: pd.DataFrame) -> Iterator[str]:
    for task, counted in scores.groupby("task", sort=False)["trials"].sum().items():
        own = [run for run in runs if run.task == task]
        if repeated := round(sum(run.trials for run in own) - counted):
            is_greedy = all(run.seed is None for run in own)
            cause = "with greedy decoding" if is_greedy else "with the same seed"
            remedy = "set a temperature above 0, and give" if is_greedy else "give"
            yield (
                f"{task}: {repeated:,} answers repeat a question at the same budget {cause}, so they count once. "
                f"For more trials, {remedy} each run another seed."
            )


def repeats_in_totals(runs: list[Run]) -> int | None:
    """How often a run with no samples asked each question, if more than once. Its trials are then not independent."""
    repeats = (math.ceil(run.trials / len(run.questions)) for run in runs if run.questions and not run.samples_path)
    return most if (most := max(repeats, default=1)) > 1 else None


def _rows(run: Run, register: QuestionRegister, warnings: list[str]) -> pd.DataFrame | None:
    register.add(run, {("results", key): {asked.gold} for key, asked in run.questions.items()})
    try:
        return read_samples(run.samples_path, run, register) if run.samples_path else None
    except UnusableError as reason:
        warnings.append(f"{reason}. The totals in its results file are used instead.")
        return None


def _counted_once(runs: list[Sampled]) -> pd.DataFrame:
    """Runs of one task, budget and seed drew the same numbers, so each question and repeat counts once."""
    logged = [rows for _, rows in runs if rows is not None] or [frame((), SAMPLE_COLUMNS)]
    rows = pd.concat(logged).drop_duplicates(["question", "repeat"], keep="last")
    totals: list[Run] = []
    # Totals cannot be taken apart. Of those that overlap, or that overlap some rows, the larger is kept.
    for run in sorted((run for run, own in reversed(runs) if own is None), key=lambda run: -run.trials):
        overlap = rows["question"].isin([int(key, 16) for key in run.questions])
        overlap = overlap if overlap.any() or _all_have_keys(runs) else rows["doc_id"].isin(run.doc_ids)
        if rows.loc[overlap, "trials"].sum() < run.trials and not any(_overlap(run, other) for other in totals):
            rows = rows[~overlap]
            totals.append(run)
    sums = ({"trials": run.trials, "correct": run.trials * run.accuracy, **run.means} for run in totals)
    parts = [part[SCORES[2:]] for part in (rows, frame(sums, SCORES[2:])) if len(part)]
    return pd.concat(parts).assign(task=runs[0][0].task, budget=float(runs[0][0].budget))[SCORES]


def _all_have_keys(runs: list[Sampled]) -> bool:
    return all(run.questions for run, _ in runs)


def _overlap(one: Run, other: Run) -> bool:
    if one.questions and other.questions:
        return not one.questions.keys().isdisjoint(other.questions)
    return not set(one.doc_ids).isdisjoint(other.doc_ids)
