"""Streams a samples file, keeping a few numbers from each row."""

import json
import math
from array import array
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.measurements.frames import MEANS, Golds, UnusableError
from tokenbudget.measurements.question_register import QuestionRegister
from tokenbudget.measurements.runs import Run

LONGEST_ROW_BYTES = 64 * 2**20
SAMPLE_COLUMNS = ["question", "doc_id", "repeat", "trials", "correct", *MEANS]
_DAMAGE = (ValueError, KeyError, TypeError, AttributeError, RecursionError)


def sample_rows(path: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each row, after the number of its line."""
    with path.open("rb") as file:
        for number, line in enumerate(iter(lambda: file.readline(LONGEST_ROW_BYTES), b""), 1):
            if len(line) == LONGEST_ROW_BYTES:
                raise TokenBudgetError(f"{path}, line {number}: a row may have {LONGEST_ROW_BYTES >> 20} MB at most.")
            try:
                if line.strip():
                    yield number, {**json.loads(line)}
            except _DAMAGE:
                raise UnusableError(f"{path} is torn or damaged at line {number}") from None


def read_samples(path: Path, run: Run, questions: QuestionRegister) -> pd.DataFrame:
    metric, _, filter_name = run.metric.partition(",")
    numbers = array("d")
    golds: Golds = defaultdict(set)
    for number, row in sample_rows(path):
        if row.get("filter", filter_name) != filter_name:
            continue
        try:
            key, trials, score = questions.key(row), row.get("trials", 1), float(row[metric])
            numbers.extend((int(key, 16) if key else row["doc_id"], row["doc_id"], row.get("repeat", 0)))
            numbers.extend((trials, score * trials, *(row.get(column, math.nan) for column in MEANS)))
            if "target_hash" in row:  # where a row has no key of ours, either of the two may recognise its question
                for question in filter(None, (key, row.get("prompt_hash"))):
                    golds["samples", question].add(row["target_hash"])
        except _DAMAGE:
            raise UnusableError(f"{path} is torn or damaged at line {number}") from None
    rows = pd.DataFrame(np.array(numbers).reshape(-1, len(SAMPLE_COLUMNS)), columns=SAMPLE_COLUMNS)
    rows = rows.drop_duplicates(["question", "doc_id", "repeat"], keep="last")
    if (trials := rows["trials"].sum()) != run.trials:
        raise UnusableError(f"{path} is torn: it holds {trials:.0f} of {run.trials} trials")
    if (
        not rows["correct"].between(0, rows["trials"]).all()
        or abs(rows["correct"].sum() / trials - run.accuracy) > 1e-3
    ):
        raise UnusableError(f"{path} does not add up to the accuracy in its results file")
    questions.add(run, golds)
    # Another tool draws anew for each copy of a question. Our earlier versions gave the copies one seed.
    return rows if run.record else rows.assign(repeat=rows.groupby("question").cumcount())
