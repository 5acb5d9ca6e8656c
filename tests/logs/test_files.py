"""Logs in several files, packed, or cut."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from tests.profiles.test_calibration import SERVER, traffic
from tests.support.logs import read_arrivals
from tokenbudget import TokenBudgetError
from tokenbudget.basics.numerals import Notation
from tokenbudget.cli import app
from tokenbudget.logs import files
from tokenbudget.logs.columns import text_column
from tokenbudget.logs.log import Log, file_names
from tokenbudget.logs.plain_numbers import notation_of, plain_pattern
from tokenbudget.planning import Options, Plan

START = 1_767_225_600  # 2026-01-01 00:00:00 UTC


def lines(seconds, **more):
    rows = ({"arrival_s": START + at, "task": "gsm8k", "latency_s": 1.5, **more, "format": 2} for at in seconds)
    return "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows)


@pytest.fixture
def saved(tmp_path):
    def save(*contents):
        paths = [tmp_path / name for name in "abc"[: len(contents)]]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return paths

    return save


def test_files_with_other_columns_units_and_clocks_are_one_log(saved):
    table = "Start time;latency_ms;Dataset;max_tokens;Closed by\n2026-01-01T01:00:07+01:00;2500,5;bbh;64;model\n"
    log = Log(paths := saved(table, lines([2, 4], choices=3)))
    assert log.arrival_s.tolist() == [5, 0, 2] and log.tasks == ["bbh", "gsm8k", "gsm8k"]
    assert log.latency_s == pytest.approx([2.5005, 1.5, 1.5])
    np.testing.assert_equal([log.counts("choices"), log.counts("max_tokens")], [[np.nan, 3, 3], [64, np.nan, np.nan]])
    assert text_column(log.grid, "closed_by") == ["model", "", ""] and log.counts("budget") is None
    places = [log.grid.where(number) for number, _ in log.grid.lines]
    assert places == [f"{paths[0]}, line 2", f"{paths[1]}, line 1", f"{paths[1]}, line 2"]
    assert file_names(paths) == log.path.name == "a, b" and f"{log.path}" == f"{paths[0]} + {paths[1]}"


def test_written_dates_merge_with_iso_dates(saved):
    log = Log(saved("arrival\n31 Jan 2026 23:59:58\n31 Jan 2026 23:59:59", "arrival\n2026-02-01 00:00:01"))
    assert log.arrival_s.tolist() == [0, 1, 3]


def test_an_error_names_its_own_file_and_line(saved):
    with pytest.raises(TokenBudgetError, match="b, line 2: budget is 'many'"):
        Log(saved(lines([0, 1], budget=5), lines([2], budget=5) + lines([3], budget="many"))).counts("budget")


def test_a_file_that_is_named_twice_is_read_once(saved):
    (path,) = saved(lines([0, 1]))
    log = Log([path, path.parent / ".." / path.parent.name / path.name])
    assert len(log.arrival_s) == 2 and "named twice" in log.warnings[0]


@pytest.mark.parametrize("write", [lines, lambda seconds: "time\n" + "".join(f"{START + at}\n" for at in seconds)])
@pytest.mark.parametrize("parts", [([0, 1, 1, 2], [1, 2, 3]), ([1, 2], [0, 1, 1, 2, 3]), ([0, 1, 1, 2, 3],) * 2])
def test_rows_that_two_files_share_count_once(saved, write, parts):
    log = Log(saved(*map(write, parts)))
    assert sorted(log.arrival_s) == [0, 1, 1, 2, 3] and "count once" in log.warnings[0]


def test_bare_times_that_are_equal_by_chance_both_count(saved):
    log = Log(saved(*("time\n" + "".join(f"{START + at}\n" for at in each) for each in ([0, 2, 4], [1, 2, 3]))))
    assert len(log.arrival_s) == 6 and "cover the same time" in log.warnings[0]


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ("arrival_s\n0\n5\n9", "arrival_s\n0\n4\n8", "count from its own start"),
        ("arrival_s\n0\n5", lines([0, 1]), "times with no date, and .* Unix times"),
        ("time\n2026-01-01 00:00:00", lines([0, 1]), "dates with no zone"),
        ("time\n01/02/2026 10:00", "time\n02/02/2026 10:00", "day or month"),
        (lines([0, 1]), lines([10**9]), "ten years"),
        ("", "\n", "no rows"),
    ],
)
def test_files_that_share_no_clock_are_refused(saved, first, second, cause):
    with pytest.raises(TokenBudgetError, match=cause):
        read_arrivals(saved(first, second))


@pytest.mark.parametrize(
    ("first", "second", "warning"),
    [
        ("arrival_s\n0\n5", "arrival_s\n6\n9", "count from one start"),
        (lines([0, 1]), lines([3601, 3602]), "No request came for 60 minutes"),
        (lines([0, 1, 2, 3]), "", "b has no rows"),
        (lines([0, 1]), f"timestamp\n{START + 2}\n{START + 3}", "read as when each request came"),
    ],
)
def test_what_a_merge_assumes_is_said(saved, first, second, warning):
    log = Log(saved(first, second))
    assert len(log.arrival_s) == 4 and len(log.warnings) == 1 and warning in log.warnings[0]


def test_where_picks_from_all_files(saved):
    log = Log(saved(lines([0], model="x"), lines([1, 2], model="y"), lines([3])), {"model": "y"})
    assert len(log.arrival_s) == 2 and "c has no column 'model'" in log.warnings[0]


def test_a_change_to_any_file_is_read(saved):
    assert len(read_arrivals(saved(lines([0]), lines([1]))).times_s) == 2
    assert len(read_arrivals(saved(lines([0]), lines([1, 2]))).times_s) == 3


def test_options_keep_one_file_as_a_str(tmp_path):
    a, b = str(tmp_path / "a"), str(tmp_path / "b")
    assert Options(log=[a]).log == Options(log=tmp_path / "a").arrivals == a
    assert Options(log=[a, tmp_path / "b"]).arrivals == (a, b)


def test_the_commands_read_a_split_log_as_the_whole(saved):
    table = pd.DataFrame(vars(traffic(SERVER, 80, 0.3))).assign(task="gsm8k")
    table["arrival_s"] += START
    texts = [part.to_csv(index=False) for part in (table, table[:40], table[40:])]
    whole, older, newer = map(str, saved(texts[0], gzip.compress(texts[1].encode()), texts[2]))

    def run(*arguments):
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    merged, single = json.loads(run("profile", newer, older)), json.loads(run("profile", whole))
    assert merged["step_s"] == pytest.approx(single["step_s"], rel=1e-3) and "80 requests in c, b" in merged["source"]
    plan = Plan.model_validate_json(run("solve", "paper", "--log", older, "--log", newer, "--json"))
    assert plan.options.log == (older, newer)
    assert plan.options.arrival_rate == pytest.approx(read_arrivals(whole).rate)


def test_a_status_that_pandas_wrote_with_a_point_is_understood(saved):
    log = Log(saved("arrival_s,status\n0,200.0\n1,500.0\n2,404.0\n3,\n"))
    assert log.failed.tolist() == [False, True, False]


def test_gzip_is_told_by_its_content_and_may_have_several_members(saved):
    log = Log(saved(gzip.compress(lines([0, 1]).encode()) + gzip.compress(lines([2]).encode())))
    assert log.arrival_s.tolist() == [0, 1, 2] and not log.warnings


def test_a_cut_gzip_keeps_its_whole_lines(saved):
    packed = gzip.compress(("arrival_s\n" + "".join(f"{at}\n" for at in range(5000))).encode())
    log = Log(saved(packed[: len(packed) // 2]))
    assert len(log.arrival_s) > 1000 and (np.diff(log.arrival_s) == 1).all() and "cut short" in log.warnings[0]


def test_a_gzip_that_cannot_be_read_names_the_cause(saved, monkeypatch):
    packed = gzip.compress(lines(range(100)).encode())
    for content, cause in ((packed[:12], "no whole line"), (packed[:-8] + bytes(8), "damaged gzip")):
        with pytest.raises(TokenBudgetError, match=cause):
            Log(saved(content))
    monkeypatch.setattr(files, "LARGEST_LOG_BYTES", 2000)
    with pytest.raises(TokenBudgetError, match="MB unpacked"):
        Log(saved(packed))


@pytest.mark.parametrize("first_key", ["arrival_s", "start"])
def test_a_first_line_that_is_torn_anywhere_is_left_out(saved, first_key):
    data = lines([0, 1, 2], model="模型", usage={"prompt_tokens": 5}).replace("arrival_s", first_key).encode()
    for cut in range(1, data.index(b"\n")):
        log = Log(saved(data[cut:]))
        assert [number for number, _ in log.grid.lines] == [2, 3] and "cut short" in log.warnings[0]
        assert text_column(log.grid, "model") == ["模型"] * 2


def test_the_middlewares_first_line_may_lack_its_end(saved):
    log = Log(saved(lines([0])[:30] + "\n" + lines([1, 2])))
    assert len(log.arrival_s) == 2 and "cut short" in log.warnings[0]


@pytest.mark.parametrize("mark", [".", ",", None])
@pytest.mark.parametrize("cell", ["7", "007", "1.234", "0.234", "999.999", "1234.567", "2.5", "2,5", "9,876", "1e3"])
def test_the_short_cut_for_plain_numbers_changes_no_reading(cell, mark):
    notation = notation_of([cell], mark)
    assert notation == Notation.of([cell], (), mark)
    for whole in (False, True):
        if plain_pattern(notation, whole).fullmatch(cell):
            assert notation.read(cell, whole=whole) == float(cell)
