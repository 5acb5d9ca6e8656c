import json
from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest

from tests.profiles.test_calibration import SERVER, terms, traffic
from tokenbudget import TokenBudgetError
from tokenbudget.profiles import Profile, read_requests

CLEAN = "arrival_s,prompt_tokens,output_tokens,latency_s\n0,1200,3,0.5\n0,30,2,0.25\n0.25,40,2,1.5\n"
BENCH = {"model_id": "m", "total_input_tokens": 1270, "request_rate": "inf", "max_concurrency": 2}
BENCH |= {"input_lens": [1200, 30, 40], "output_lens": [3, 2, 2], "errors": ["", "", ""]}
BENCH |= {"ttfts": [0.25, 0.125, 1], "itls": [[0.125, 0.125], [0.125], [0.5]]}
TIMED = BENCH | {"request_rate": 4, "start_times": [812.5, 812.5, 812.75], "latencies": [0.5, 0.25, 1.5]}
FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "other names and units": "Timestamp,Latency (ms),input_tokens,completion_tokens\n"
    "2026-01-05 10:00:00,500,1200,3\n2026-01-05 10:00:00,0.25 s,30,2\n2026-01-05 10:00:00.25,1500,40,2",
    "responses": "\n".join(
        json.dumps({"created": 1.7e9 + at, "usage": {"prompt_tokens": p, "completion_tokens": o}, "latency": s})
        for at, p, o, s in [(0, 1200, 3, 0.5), (0, 30, 2, 0.25), (0.25, 40, 2, 1.5)]
    ),
    "vllm bench serve": json.dumps(TIMED),
    "the same, indented": json.dumps(TIMED, indent=2),
    "an older flood": json.dumps(BENCH),
}


@pytest.fixture
def read(tmp_path):
    def run(content):
        (tmp_path / "log").write_text(content)
        return read_requests(tmp_path / "log")

    return run


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(read, form):
    requests, warnings = read(FORMS[form])
    assert np.array(astuple(requests)[:4]).tolist() == [[0, 0, 0.25], [1200, 30, 40], [3, 2, 2], [0.5, 0.25, 1.5]]
    assert not warnings


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("30,2,0.25", "30,,0.25"),
        CLEAN.replace("30,2,", "30,0,"),
        CLEAN.replace("_s\n", "_s,status\n").replace(".5\n", ".5,200\n").replace(".25\n", ".25,504\n"),
        json.dumps(TIMED | {"errors": ["", "Timeout", ""], "start_times": [812.5, 0, 812.75]}),
    ],
)
def test_failures_are_counted_and_left_out(read, content):
    requests, warnings = read(content)
    assert (requests.arrival_s.tolist(), requests.latency_s.tolist()) == ([0, 0.25], [0.5, 1.5])
    assert "1 of 3 requests failed" in warnings[0]


def test_appended_runs_do_not_overlap(read):
    requests, _ = read(f"{json.dumps(TIMED)}\n{json.dumps(TIMED)}")
    assert requests.in_flight().tolist() == [1, 2, 3] * 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("latency_s", "first_token_s"), "no column latency_s"),
        (CLEAN.replace("1.5", "-1.5"), "line 4: latency_s is '-1.5'"),
        (CLEAN.replace("40", "4.5"), "whole number"),
        ("task,budget\n", "one table of requests"),
        (
            CLEAN.replace("_s\n", "_s,model\n").replace(".5\n", ".5,a\n").replace(".25\n", ".25,b\n"),
            "more than one model",
        ),
        (json.dumps({"total_input_tokens": 5, "latencies": [1]}), "again with --save-detailed"),
        (json.dumps(BENCH | {"request_rate": 4}), "when each request was sent"),
        (json.dumps(TIMED | {"input_lens": [1]}), "torn or changed"),
        (json.dumps(TIMED)[:-9], "torn or changed"),
        (json.dumps(TIMED | {"output_lens": [0, 0, 0]}), "no request that was answered"),
    ],
)
def test_bad_logs_name_the_cause(read, content, cause):
    with pytest.raises(TokenBudgetError, match=cause):
        read(content)


def test_the_command_prints_a_profile_that_reads_back(cli, tmp_path):
    pd.DataFrame(vars(traffic(SERVER, 100, 0.6))).to_csv(tmp_path / "log.csv", index=False)
    done = cli("profile", tmp_path / "log.csv", "--max-batch", 64)
    (tmp_path / "profile.json").write_text(done.stdout)
    profile = Profile.read(tmp_path / "profile.json")
    assert terms(profile) == pytest.approx(terms(SERVER), rel=0.05)
    assert (profile.max_batch, profile.cache_tokens) == (64, None)
    assert "100 requests in log.csv" in profile.source
    assert "a request on average" in done.stderr and "Give --cache-tokens" in done.stderr
