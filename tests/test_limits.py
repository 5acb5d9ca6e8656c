"""The limits on input: the docs' table is the code's, and large input is refused or read within bounds."""

import gzip
import re
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow
import pytest
from pyarrow import parquet

from tests.support.engines import ROOT
from tokenbudget import TokenBudgetError, load
from tokenbudget.basics import stored, yaml_reader
from tokenbudget.basics.text import LARGEST_TEXT_BYTES
from tokenbudget.curves import fitting
from tokenbudget.curves.latency import fit_latency
from tokenbudget.grading import commitments, formulas
from tokenbudget.logs import bench_results, files, formats
from tokenbudget.logs.log import Log
from tokenbudget.measurements import harness_files, samples
from tokenbudget.rows import grid, named_rows, reading, workbook

LIMITS = {
    "A table": [
        reading.LARGEST_TABLE_BYTES,
        grid.MOST_LINES,
        grid.MOST_COLUMNS,
        grid.MOST_CELLS,
        grid.MOST_TABLES,
        fitting.MOST_BUDGETS,
    ],
    "A log": [files.LARGEST_LOG_BYTES, grid.MOST_LINES, formats.LARGEST_DOCUMENT, stored.DEEPEST],
    "A file of questions or requests": [
        named_rows.LARGEST_QUESTIONS_BYTES,
        named_rows.MOST_ROWS,
        named_rows.MOST_FIELDS,
        named_rows.DEEPEST_CELL,
    ],
    "A gold answer": [commitments.STRETCH, formulas.LONGEST_FORMULA],
    "A workbook": [workbook.LARGEST_UNPACKED_BYTES, workbook.MOST_TAGS, workbook.MOST_SHEET_CELLS],
    "A folder": [harness_files.MOST_FILES, LARGEST_TEXT_BYTES, samples.LONGEST_ROW_BYTES],
    "A plan, policy, replay or profile": [stored.LARGEST_STORED_BYTES, stored.MOST_VALUES, stored.DEEPEST],
    "A sweep's configuration": [
        yaml_reader.LARGEST_YAML_BYTES,
        yaml_reader.MOST_YAML_VALUES,
        stored.DEEPEST,
        yaml_reader.LONGEST_TEXT,
    ],
}
UNITS = {" MB": 2**20, " million": 10**6, "": 1}


def test_the_docs_table_is_the_codes():
    table = (ROOT / "docs/formats.md").read_text().partition("## Limits on input")[2]
    stated = {
        name: [
            int(digits.replace(",", "")) * UNITS[unit]
            for digits, unit in re.findall(r"(\d[\d,]*)( MB| million|)", text)
        ]
        for name, text in re.findall(r"(?m)^\| (A .*?) \| (.*) \|$", table)
    }
    assert stated == LIMITS


def peak_megabytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("question", [np.arange(60_000) // 6, np.nan])
def test_resampling_many_timings_takes_little_memory(question):
    budgets = np.tile([0.0, 8, 16, 32, 64, 128], 10_000)
    timings = pd.DataFrame({"budget": budgets, "latency_s": 1 + budgets / 100, "question": question})
    assert peak_megabytes(lambda: fit_latency(timings, 200, np.random.default_rng(0))) < 60


def test_a_parquet_file_of_too_many_cells_is_refused_before_any_row_is_built(tmp_path):
    column = pyarrow.array(np.zeros(2_000_000, dtype=np.int8))
    parquet.write_table(pyarrow.table({f"c{number}": column for number in range(21)}), tmp_path / "a.parquet")

    def read():
        with pytest.raises(TokenBudgetError, match="too large"):
            load(tmp_path / "a.parquet")

    assert peak_megabytes(read) < 30


def test_a_result_of_vllm_bench_over_its_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(bench_results, "LARGEST_DOCUMENT", 2**20)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b'{"input_lens": [' + b"1, " * 2**19 + b"1]}"))
    with pytest.raises(TokenBudgetError, match="limit is 1 MB from `vllm bench serve`"):
        Log(tmp_path / "a.gz")
