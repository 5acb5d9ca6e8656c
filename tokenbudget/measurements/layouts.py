"""What a table's columns mean, and its cells as one record for each task and budget, whichever way it is laid out."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import islice

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.numerals import is_numeral, narrow
from tokenbudget.rows.grid import BLANK, Grid, check_size, column_key

TOKENS = ("thinking_tokens", "prompt_tokens", "answer_tokens")
NEVER_POOLED = ("model", "revision", "mode", "device", "temperature")
SCALED = {"accuracy_%": ("accuracy", 0.01), "accuracy_pct": ("accuracy", 0.01), "latency_ms": ("latency_s", 0.001)}
RUN_LABEL = re.compile(
    r"(\w+_)?(seed|date|datetime|timestamp)|time|day|\w+ed_at|id|uuid|index|unnamed:_\d+|"
    r"(run|job|repeat|rep|repetition|replicate|trial|attempt|sample|shard|fold)_?(id|no|number|index|idx)?"
)
_ALIASES = {"dataset": "task", "acc": "accuracy", "latency": "latency_s", "trials": "n", "thinking_budget": "budget"}
_ALIASES |= {"share": "weight", "weights": "weight", "t_0": "t0"}
# Headings that stand in for a column which the table lacks.
_STAND_INS = {
    "task": "benchmark|task_name",
    "budget": r"((thinking|reasoning)_)?(token_)?budget(_tokens)?|max_(thinking|reasoning)_tokens|max_tokens_thinking",
    "accuracy": "pass(@|_at_)1|exact_match",
    "accuracy_%": "(acc|pass(@|_at_)1|exact_match)_%",
    "n": "n(um)?_trials",
    "correct": "is_correct|n(um)?_correct",
    "question": "(question|problem|doc|item|example)_(id|idx|index)|qid|problem",
    "thinking_tokens": "((avg|mean)_)?(thinking|reasoning)_tokens(_used)?",
}
_MEASURES = ("accuracy", "correct", "n", "latency_s", "weight", *TOKENS)
_PARAMETERS = ("a", "b", "d", "t0", "c", "service_variance_s2")
_TASK_AND_MEASURE = re.compile(
    r"(?i)(.+?)[\s_(\[-]+(%|(?:acc|accuracy|pass@1)(?:[\s_(]+%)?|n|latency(?:[\s_(]+m?s)?|"
    r"(?:thinking|prompt|answer)[ _]tokens)[)\]]?"
)
_WITH_INTERVAL = re.compile(r"([\d.,]+ ?%?) ?[\[(][\d.,]+ ?%? ?(?:[-–—,;]|to) ?[\d.,]+ ?%?[\])]")
_NOT_A_TASK = re.compile(
    r"(?:^|_)(avg\.?|average|mean|overall|total|std|stderr|sd|se|ci\d*|err|error|delta|δ|tokens?|length|cost|time|"
    r"seconds|latency|throughput|top_[pk]|min_p|shots?|size|params|questions|samples|no_answer|cut_off)(?:_|$)"
)


@dataclass(frozen=True)
class NamedCells:
    where: str
    cells: dict[str, str]  # by column name

    def renamed(self, old: str, new: str | None) -> "NamedCells":
        """With None for the new name, the column is dropped."""
        cells = {new if name == old else name: cell for name, cell in self.cells.items()}
        return NamedCells(self.where, {name: cell for name, cell in cells.items() if name is not None})


def column_name(heading: str) -> str:
    key = re.sub(r"(?<=.)[_,±]+\d\d_?%_(ci|interval)$", "", column_key(heading))  # Accuracy [95% CI]
    return _ALIASES.get(key, key)


def measure_of(name: str) -> str:
    return SCALED.get(name, (name, 1.0))[0]


def column_names(headings: list[str]) -> list[str]:
    names = [column_name(heading) for heading in headings]
    for wanted, pattern in _STAND_INS.items():
        found = [name for name in names if re.fullmatch(pattern, name)]
        if found and measure_of(wanted) not in map(measure_of, names):
            names[names.index(found[0])] = wanted
    if "correct" in names and "n" not in names:
        meanings = {"total": "n"} if "total" in names else {} if "question" in names else {"id": "question"}
        names = [meanings.get(name, name) for name in names]
    return names


def has_our_header(headings: list[str]) -> bool:
    names = set(map(column_name, headings))
    return "task" in names and ("budget" in names or {"a", "b"} <= names)


def has_another_header(headings: list[str]) -> bool:
    names = column_names([heading for heading in headings if heading])
    return len(names) > 1 if "budget" in names else "task" in names and sum(map(is_numeral, headings)) >= 3


def records_of(grid: Grid, labels: Collection[str], untitled: str, warnings: list[str]) -> list[NamedCells]:
    """`labels` are columns that cannot be tasks, and `untitled` is the task of a table that names none."""
    names = column_names(grid.headings)
    counts = Counter(map(measure_of, names))
    if twice := sorted(name for name in ("task", "budget", *_MEASURES, *_PARAMETERS) if counts[name] > 1):
        raise TokenBudgetError(f"{grid.place} has two columns for {', '.join(twice)}.")
    if grid.laid_out and "budget" in names:
        _fill_down(grid, names, warnings)
    shared = dict([grid.part] if grid.part else [])
    spread: dict[tuple[str, str], dict[str, int]] = {}  # for each record of a line, its own columns
    if "budget" not in names and not has_our_header(grid.headings):
        budgets = {index: name for index, name in enumerate(grid.headings) if _is_budget(name)}
        spread = {("budget", name): {"accuracy": index} for index, name in budgets.items()}
        warnings.append(
            f"{grid.place}: each of the columns {', '.join(budgets.values())} is read as accuracy at that budget."
        )
    elif "task" not in names:
        spread = {} if counts["accuracy"] or counts["correct"] else _task_columns(grid, names, labels)
        if spread:
            common = [name for name in counts if name in ("latency_s", *TOKENS)]
            warnings.append(
                f"{grid.place}: these columns are read as tasks: {', '.join(task for _, task in spread)}."
                + (f" All of them get the row's {' and '.join(common)}." if common else "")
            )
        else:
            shared["task"] = grid.part[1] if grid.part else untitled
            warnings.append(f"{grid.place} has no task column, so its task is called {shared['task']}.")
    return list(_records(grid, names, shared, spread))


def _is_budget(heading: str) -> bool:
    return is_numeral(heading) or column_key(heading) in ("unlimited", "no_limit", "∞", "inf")


def _records(
    grid: Grid, names: list[str], shared: dict[str, str], spread: dict[tuple[str, str], dict[str, int]]
) -> Iterator[NamedCells]:
    taken = {index for columns in spread.values() for index in columns.values()}
    common = [(index, name) for index, name in enumerate(names) if name and index not in taken]
    check_size(grid.place, len(common), len(grid.lines) * len(spread))
    for number, line in grid.lines:
        cells = shared | {name: line[index] for index, name in common}
        if not spread:
            yield NamedCells(grid.where(number), cells)
        for (kind, label), columns in spread.items():
            own = {name: line[index] for name, index in columns.items()}
            yield NamedCells(f"{grid.where(number)}, column {label}", cells | own | {kind: label})


def _task_columns(grid: Grid, names: list[str], labels: Collection[str]) -> dict[tuple[str, str], dict[str, int]]:
    """Columns of numbers under a heading such as `GSM8K`, `GSM8K (%)` or `gsm8k_latency_s`."""
    tasks: dict[tuple[str, str], dict[str, int]] = {}
    known = {"", "budget", "question", "answer", *_MEASURES, *SCALED, *NEVER_POOLED, *labels}
    for index, (heading, name) in enumerate(zip(grid.headings, names, strict=True)):
        filled = list(islice((line[index] for _, line in grid.lines if line[index].casefold() not in BLANK), 100))
        numbers = sum(is_numeral(without_error(narrow(cell))) for cell in filled)
        found = _TASK_AND_MEASURE.fullmatch(heading[:200])
        task, measure = (found[1], column_name(found[2])) if found else (heading, "accuracy")
        if "%" in measure or measure == "pass@1":
            measure = "accuracy_%" if "%" in measure else "accuracy"
        is_task = name not in known and not RUN_LABEL.fullmatch(name) and not _NOT_A_TASK.search(column_key(task))
        if is_task and numbers and 2 * numbers >= len(filled):
            if measure in tasks.setdefault(("task", task), {}):
                raise TokenBudgetError(f"{grid.place} has two columns for {task}.")
            tasks["task", task][measure] = index
    return tasks


def without_error(cell: str) -> str:
    """52.4 ± 1.2% and 52.4% [51-54] as 52.4%."""
    if len(cell) < 100 and (found := _WITH_INTERVAL.fullmatch(cell)):
        return found[1] + "%" * ("%" in cell and "%" not in found[1])
    value, sign, error = cell.replace("+/-", "±").partition("±")
    return value.strip() + "%" * (error.endswith("%") and "%" not in value) if sign else cell


def _fill_down(grid: Grid, names: list[str], warnings: list[str]) -> None:
    """Labels to the left of the budget are often written once for a block of rows, or in merged cells."""
    budget = names.index("budget")
    for index, name in enumerate(names[:budget]):
        column = grid.column(index)
        if measure_of(name) not in _MEASURES and column and column[0] and not all(column):
            warnings.append(f"{grid.place}: an empty cell under {grid.headings[index]} is read as the one above it.")
            label = ""
            for _, cells in grid.lines:
                cells[index] = label = cells[index] or label
