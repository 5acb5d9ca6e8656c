"""`load`: any number of sources as one set of measurements."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import pandas as pd

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import first_spellings, name_key
from tokenbudget.basics.provenance import Provenance
from tokenbudget.basics.validation import is_whole_number
from tokenbudget.measurements.candidate_folders import refuse_to_pool
from tokenbudget.measurements.frames import Measurements, Parameters
from tokenbudget.measurements.merged_provenance import merge
from tokenbudget.measurements.paper import TABLE_I
from tokenbudget.measurements.run_folders import read_harness
from tokenbudget.measurements.selection import Selection
from tokenbudget.measurements.user_tables import read_table
from tokenbudget.rows.data_frames import records_of_frame

Source = str | PathLike[str] | pd.DataFrame


def is_table(source: Source) -> bool:
    if not isinstance(source, str | PathLike):
        return True
    return (path := Path(source).expanduser()).is_file() and path.suffix != ".json"


def load(
    *sources: Source,
    metric: str | None = None,
    device: str | None = None,
    trials: int | None = None,
    where: Mapping[str, str] | None = None,
    pool: Sequence[str] = (),
    repeats: int | None = None,
    may_lack: Collection[str] = (),
    grader: str | None = None,
) -> Measurements:
    """Read measurements.

    Each of `sources` is a folder of lm-eval outputs or a sweep, the file of a table, a pandas DataFrame with a table's
    columns, or "paper" for the paper's Table I.

    - `metric` picks one of a task's metrics or filters.
    - `device` keeps the timings of the devices whose name contains it, and "all" pools them.
    - `trials` is the number of trials behind each accuracy, for a table with no `n`.
    - `repeats` is how often each question was asked, in a table of totals.
    - `where` keeps a table's rows that have these values in these columns.
    - `may_lack` names columns of `where` that no table need have, since they are meant for a log.
    - `pool` names columns whose rows are pooled although they differ.
    - `grader` says which answers are equal, in a table that is scored by agreement.
    """
    selection = Selection(trials, where, pool, grader)
    sources = tuple(each.to_frame() if isinstance(each, pd.Series) else each for each in sources)
    for each in sources:
        if not isinstance(each, str | PathLike | pd.DataFrame):
            raise TokenBudgetError(
                f"A source is a path or a DataFrame, and not a {type(each).__name__}. To join several, give "
                "`load(first, second)`."
            )
    frames = [each for each in sources if isinstance(each, pd.DataFrame)]
    names = [each for each in sources if not isinstance(each, pd.DataFrame)]
    tables = {f"DataFrame {number}" if len(frames) > 1 else "DataFrame": each for number, each in enumerate(frames, 1)}
    named = (*map(str, names), *tables)
    paths = list({path.resolve(): path for path in (Path(s).expanduser() for s in names if s != "paper")}.values())
    for path in paths:
        if not path.exists():
            raise TokenBudgetError(
                f"{path} does not exist. A source is a folder of lm-eval outputs, a table, or `paper`."
            )
        refuse_to_pool(path)
    outputs = [path for path in paths if path.is_dir() or path.suffix == ".json"]
    parts = {str(path): read_table(path, selection) for path in paths if path not in outputs}
    parts |= {name: read_table(Path(name), selection, records_of_frame(each, name)) for name, each in tables.items()}
    selection.check_columns(may_lack)
    is_grader_unused = grader is not None and not any(part.provenance.by_agreement for part in parts.values())
    if outputs:
        parts[", ".join(map(str, outputs))] = read_harness(outputs, metric, device)
    if "paper" in names:
        parts["paper"] = Measurements(parameters=TABLE_I, provenance=Provenance(kind="paper"))
    warnings = [warning for part in parts.values() for warning in part.warnings]
    warnings += ["--grader is for a table of answers with no verdict, and is not used."] * is_grader_unused
    if "paper" in names and Path("paper").exists():
        warnings.append("`paper` is the built-in source, with Table I. To read the folder of that name, write ./paper.")
    incomplete = tuple(warning for part in parts.values() for warning in part.provenance.incomplete)
    parts = {place: part for place, part in parts.items() if len(part.scores) or len(part.timings) or part.parameters}
    if not parts:
        where_from = ", ".join(named) or "no source"
        raise TokenBudgetError(
            "\n".join([f"Found no lm-eval run with a thinking budget in {where_from}.", *warnings[:20]])
        )
    cells = pd.concat([part.scores[["task", "budget"]].drop_duplicates() for part in parts.values()])
    if overlapping := list(cells.loc[cells.duplicated(), "task"].unique()):
        warnings.append(
            f"Several sources have accuracy for {', '.join(overlapping)} at one budget, and are pooled. "
            "If they hold the same trials, name only one: the intervals are too narrow."
        )
    scores = pd.concat([part.scores for part in parts.values()], ignore_index=True)
    if repeats is not None:
        warnings += _check_repeats(repeats, scores)
    timings = pd.concat([part.timings for part in parts.values()], ignore_index=True)
    provenance = merge([part.provenance for part in parts.values()], list(parts))
    provenance = replace(provenance, incomplete=incomplete)
    _refuse_two_scores(parts)
    return _in_one_spelling(
        Measurements(
            scores,
            timings,
            _parameters(parts),
            {name: weight for part in parts.values() for name, weight in part.weights.items()},
            next((part.batch_slowdown for part in parts.values() if part.batch_slowdown is not None), None),
            replace(provenance, sources=named, device=_device(timings, device, warnings)),
            tuple(warnings),
            next((part.profile for part in parts.values() if part.profile), None),
            next((part.focus for part in parts.values() if part.focus is not None), None),
            repeats or next((part.repeats for part in parts.values() if part.repeats), None),
            tuple(group for part in parts.values() for group in part.groups),
            {task: golds for part in parts.values() for task, golds in part.golds.items()},
        )
    )


def _refuse_two_scores(parts: dict[str, Measurements]) -> None:
    by_agreement = {name_key(task) for part in parts.values() for task in part.provenance.by_agreement}
    for place, part in parts.items():
        for task in set(part.scores["task"]) - set(part.provenance.by_agreement):
            if name_key(task) in by_agreement:
                raise TokenBudgetError(
                    f"{task} is graded in {place}, and scored by agreement elsewhere. Name one source."
                )


def _check_repeats(repeats: int, scores: pd.DataFrame) -> list[str]:
    totals = scores[scores["question"].isna()].groupby(["task", "budget"])["trials"].sum()
    if not is_whole_number(repeats) or repeats < 1:
        raise TokenBudgetError(f"--repeats is {repeats!r}, and must be a whole number of 1 or more.")
    if totals.min() < repeats:
        raise TokenBudgetError(
            f"--repeats is {repeats}, but a total has only {totals.min():g} trials (questions × repeats)."
        )
    return [] if len(totals) else ["The sources hold no totals without their questions, so --repeats is not used."]


def _parameters(parts: dict[str, Measurements]) -> dict[str, Parameters]:
    parameters: dict[str, Parameters] = {}
    for place, part in parts.items():
        for name, values in part.parameters.items():
            if parameters.setdefault(name, values) != values:
                raise TokenBudgetError(f"{name} has one set of parameters in {place} and another in a second source.")
    return parameters


def _device(timings: pd.DataFrame, wanted: str | None, warnings: list[str]) -> str | None:
    devices = sorted(timings["device"].dropna().unique())
    if len(devices) > 1 and wanted != "all":
        raise TokenBudgetError(
            f"Latencies were timed on different devices: {' and '.join(devices)}. "
            "Choose one with --device and a part of its name, or pool them with --device all."
        )
    if wanted not in (None, "all") and not devices:
        raise TokenBudgetError(f"No latency was timed on a device with {wanted!r} in its name.")
    if len(devices) > 1:
        warnings.append(f"Latencies from {' and '.join(devices)} are pooled, so they describe neither.")
    if devices and timings["device"].isna().any():
        warnings.append(
            f"Latencies from a table, which names no device, are used together with those from {devices[0]}."
        )
    return " and ".join(devices) or None


def _in_one_spelling(found: Measurements) -> Measurements:
    """Sources may differ in a task's letter case or Unicode form."""
    proper = first_spellings([*found.scores["task"].unique(), *found.timings["task"].unique(), *found.parameters])
    return replace(
        found,
        provenance=found.provenance.of_tasks(set(proper.values())),
        scores=found.scores.assign(task=found.scores["task"].map(proper)),
        timings=found.timings.assign(task=found.timings["task"].map(proper)),
        parameters={proper[name]: values for name, values in found.parameters.items()},
        weights={proper.get(name, name): weight for name, weight in found.weights.items()},
    )
