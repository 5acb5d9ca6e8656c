"""Logs in the layouts of real tools."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.profiles.test_calibration import SERVER, traffic
from tests.support.logs import read_arrivals
from tokenbudget import TokenBudgetError
from tokenbudget.logs.log import Log
from tokenbudget.profiles import fit_profile, read_requests

WITH_SIZES = ["aiperf.jsonl", "clean.csv", "envoy_ms.jsonl", "litellm_cache_hit.json", "litellm_start_end.json"]
WITH_SIZES += ["stamped_at_end.jsonl"]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "log").write_text(content if isinstance(content, str) else "\n".join(map(json.dumps, content)))
        return tmp_path / "log"

    return save


@pytest.mark.parametrize("name", [*WITH_SIZES, "access_with_health_checks.jsonl"])
def test_each_layout_gives_the_true_rate_and_terms(reference_data, name):
    assert read_arrivals(reference_data / "logs" / name).rate == pytest.approx(0.67, rel=0.05)
    if name in WITH_SIZES:
        found = fit_profile(read_requests(reference_data / "logs" / name)[0])
        assert (found.profile.step_s, found.profile.prefill_token_s) == pytest.approx((0.014, 5.5e-5), rel=0.1)
        assert found.error < 0.01


def test_guidellms_report_and_mooncakes_trace_work_unedited(reference_data, saved):
    report = reference_data / "logs/guidellm_run.json"
    for path in (report, saved(json.dumps(json.loads(report.read_text()), indent=1))):
        requests, warnings = read_requests(path)
        assert (len(requests), warnings) == (200, []) and 2832 in requests.prompt_tokens
    assert read_arrivals(reference_data / "arrivals/mooncake_conversation.jsonl").rate == pytest.approx(3.07, abs=0.01)


def test_a_bare_number_is_read_as_seconds_and_the_span_is_said(saved, caplog):
    rows = [{"timestamp": at, "input_length": 5, "output_length": 5, "chat_id": 1} for at in (0, 7200, 10800)]
    assert read_arrivals(saved(rows)).times_s[-1] == 10800
    assert "read as seconds. The log then spans 3.0 hours" in caplog.text


@pytest.mark.parametrize("heading", ["requests", "Value", '"sum(rate(http_requests_total[1m]))"', "my-model"])
def test_a_dashboards_export_is_refused_with_the_remedy(saved, heading):
    export = f"Time,{heading}\n" + "".join(f"2026-01-05 10:0{minute}:15,{minute % 3 + 2}\n" for minute in range(9))
    with pytest.raises(TokenBudgetError, match=r"dashboard's export.*--arrival-rate"):
        read_arrivals(saved(export))


def test_evenly_sent_requests_are_no_export(saved):
    assert read_arrivals(saved("time,n,user_id\n" + "".join(f"{2 * n},{n},{n % 3}\n" for n in range(9)))).rate == 0.5


def test_a_reply_from_a_cache_is_left_out_although_nothing_marks_it(saved):
    table = pd.DataFrame(vars(traffic(SERVER, 60, 0.6)))
    table.loc[7, "latency_s"] = 0.004
    requests, warnings = read_requests(saved(table.to_csv(index=False)))
    assert len(requests) == 59 and "as from a cache" in warnings[0]


@pytest.mark.parametrize("heading", ["timestamp", "finished_at"])
def test_ends_and_bare_milliseconds_are_recognised(saved, heading):
    true = traffic(SERVER, 100, 0.6)
    table = {heading: 1.7e9 + true.arrival_s + true.latency_s, "latency": 1000 * true.latency_s}
    table |= {"input_tokens": true.prompt_tokens, "output_tokens": true.output_tokens}
    found, warnings = read_requests(saved(pd.DataFrame(table).to_csv(index=False)))
    assert found.arrival_s - found.arrival_s[0] == pytest.approx(true.arrival_s - true.arrival_s[0], abs=1e-3)
    assert "read as milliseconds" in warnings[0]


def test_where_picks_one_model_of_a_log(saved):
    path = saved("arrival_s,prompt_tokens,output_tokens,latency_s,Model\n0,5,3,0.5,a\n1,6,3,0.5,b\n2,7,3,0.5,b")
    assert read_requests(path, {"model": "b"})[0].prompt_tokens.tolist() == [6, 7]
    for where, cause in (({"model": "c"}, "no row with model=c"), ({"host": "c"}, "no column 'host'"), ({}, "--where")):
        with pytest.raises(TokenBudgetError, match=cause):
            read_requests(path, where)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"benchmarks": [' + "[" * 100 + "]" * 100 + "]}", "nested more than"),
        ('{"benchmarks": [{"requests": 5}]}', "no single requests"),
        ('{"arrival_s": 1, "format": 99}', "Upgrade"),
        ('{"time": 1, "path": "/health"}', "only health checks"),
    ],
)
def test_bad_logs_name_the_cause(saved, content, cause):
    with pytest.raises(TokenBudgetError, match=cause):
        read_arrivals(saved(content))


@pytest.mark.parametrize("first", ["2023-12-31 23:50", "2024-02-28 23:50", "2024-02-29 23:50", "2023-02-28 23:50"])
@pytest.mark.parametrize("form", ["%b %d %H:%M:%S", "%m/%d %H:%M:%S"])
def test_dates_with_no_year_pass_new_year_and_the_leap_day(saved, first, form):
    times = pd.date_range(first, periods=1200, freq="s").strftime(form)
    assert read_arrivals(saved("\n".join(["timestamp", *times]))).rate == 1


def test_files_with_no_year_around_new_year_are_not_taken_for_a_year_of_traffic(tmp_path):
    (tmp_path / "a").write_text("time\nDec 31 23:59:58\nDec 31 23:59:59")
    (tmp_path / "b").write_text("time\nJan 1 00:00:00\nJan 1 00:00:01")
    with pytest.raises(TokenBudgetError, match="either side of New Year"):
        read_arrivals([tmp_path / "a", tmp_path / "b"])


@pytest.mark.parametrize(
    ("headings", "zero", "scales"),
    [
        ("start_ms,end_s", 0, (1000, 1)),
        ("start_s,end_ms", 0, (1, 1000)),
        ("start_ms,end", 0, (1000, 1000)),
        ("start,end", 1.7e9, (1000, 1)),
    ],
)
def test_a_start_and_an_end_each_have_their_unit(saved, headings, zero, scales):
    rows = [f"{(zero + at) * scales[0]:.0f},{(zero + at + 2) * scales[1]:.0f}" for at in (10, 13, 19)]
    assert Log(saved("\n".join([headings, *rows]))).latency_s == pytest.approx([2, 2, 2])


@pytest.mark.parametrize(
    ("numbers", "requests"),
    [([*range(1, 31)] * 2, 60), ([1, 2, 3, 4] * 15, 60), ([1, 1, 4] * 20, 120), ([2] * 60, 120)],
)
def test_a_column_n_is_the_number_of_choices_unless_it_counts_rows(saved, caplog, numbers, requests):
    rows = [{"arrival_s": at**1.1, "prompt_tokens": 5, "n": n} for at, n in enumerate(numbers)]
    assert len(read_arrivals(saved(rows)).times_s) == requests
    assert ("is read as the number of choices" in caplog.text) == (requests > 60)


def test_one_unknown_count_costs_only_its_row_and_a_lost_column_is_named(saved, caplog):
    rows = [{"arrival_s": at**1.1, "prompt_tokens": 5, "output_tokens": 7, "latency_s": None} for at in range(600)]
    rows[3]["output_tokens"] = -1
    assert (read_arrivals(saved(rows)).replies.output_tokens == 7).sum() == 599 and "-1 in 1 rows" in caplog.text
    with pytest.raises(TokenBudgetError, match="no request has a value for latency_s"):
        read_requests(saved(rows))
    rows[3]["output_tokens"] = "many"
    read_arrivals(saved(rows))
    assert "line 4: output_tokens is 'many'" in caplog.text and "whole column is left out" in caplog.text


@pytest.mark.parametrize("times", [(500, -1, 503), (-1, 500, 503), (0, 2, -1)])
def test_a_time_of_minus_one_is_not_taken_for_a_time(saved, times):
    with pytest.raises(TokenBudgetError, match="not known; remove such rows"):
        read_arrivals(saved([{"arrival_s": at} for at in times]))


def test_times_may_begin_below_zero_and_an_end_may_be_unknown(saved):
    for first in (-1, -5):
        assert np.ptp(read_arrivals(saved([{"arrival_s": at} for at in range(first, 4)])).times_s) == 3 - first
    for unknown in ("-1", "-1.00"):
        log = Log(saved(f"start_s,end_s\n1700000000,1700000002\n1700000003,{unknown}"))
        assert log.latency_s == pytest.approx([2, np.nan], nan_ok=True)
        assert any("end_s is -1 in 1 rows" in each for each in log.warnings)
