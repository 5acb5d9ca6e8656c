"""Streams a samples file, keeping a few numbers from each row."""

import json
import math
from array import array
from pathlib import Path

import numpy as np
import pandas as pd

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.measurements.frames import MEANS, UnusableError
from tokenbudget.measurements.runs import Run

LONGEST_ROW_BYTES = 64 * 2**20
SAMPLE_COLUMNS = ["question", "repeat", "trials", "correct", *MEANS]


def read_samples(path: Path, run: Run) -> pd.DataFrame:
    metric, _, filter_name = run.metric.partition(",")
    numbers = array("d")
    with path.open("rb") as file:
        for number, line in enumerate(iter(lambda: file.readline(LONGEST_ROW_BYTES), b""), 1):
            if len(line) == LONGEST_ROW_BYTES:
                raise TokenBudgetError(f"{path}, line {number}: a row may have {LONGEST_ROW_BYTES >> 20} MB at most.")
            try:
                row = json.loads(line) if line.strip() else None
                if row is None or row.get("filter", filter_name) != filter_name:
                    continue
                trials, score = row.get("trials", 1), float(row[metric])
                numbers.extend((row["doc_id"], row.get("repeat", 0), trials, score * trials))
                numbers.extend(row.get(column, math.nan) for column in SAMPLE_COLUMNS[4:])
            except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
                raise UnusableError(f"{path} is torn or damaged at line {number}") from None
    rows = pd.DataFrame(np.array(numbers).reshape(-1, len(SAMPLE_COLUMNS)), columns=SAMPLE_COLUMNS)
    rows = rows.drop_duplicates(["question", "repeat"], keep="last")
    if (trials := rows["trials"].sum()) != run.trials:
        raise UnusableError(f"{path} is torn: it holds {trials:.0f} of {run.trials} trials")
    if (
        not rows["correct"].between(0, rows["trials"]).all()
        or abs(rows["correct"].sum() / trials - run.accuracy) > 1e-3
    ):
        raise UnusableError(f"{path} does not add up to the accuracy in its results file")
    return rows
