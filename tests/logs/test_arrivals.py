import json
from datetime import UTC, datetime, timedelta, timezone

import pandas as pd
import pytest

from tests.measurements.test_tables import workbook
from tests.support.logs import read_arrivals
from tokenbudget import TokenBudgetError

OFFSETS = [90.0, 0.0, 3700.0, 30.0]  # unsorted, and across midnight
MOMENTS = [datetime(2023, 11, 30, 23, 59, tzinfo=UTC) + timedelta(seconds=offset) for offset in OFFSETS]
TASKS = ["budget_gsm8k", "Chat", "GSM8K", "chat"]


def log(times, heading="timestamp"):
    return f"{heading};task\n" + "".join(f"{time};{task}\n" for time, task in zip(times, TASKS, strict=True))


STYLES = [
    *("%Y-%m-%d %H:%M:%S.%f0", "%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M:%S", "%Y%m%d%H%M%S", "%Y-%m-%d %H:%M:%S,000 UTC"),
    *("%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d/%m/%y %H:%M:%S", "%d-%b-%y %H:%M:%S", "%m-%d %H:%M:%S"),
    *(
        "[%d/%b/%Y:%H:%M:%S +0000]",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S CST %Y",
        "%B %dth, %Y at %I:%M:%S%p",
    ),
    "%Y年%m月%d日 %H:%M:%S",
]
ZONED = [
    moment.astimezone(timezone(timedelta(hours=hours))) for moment, hours in zip(MOMENTS, (1, -8, 5.5, 0), strict=True)
]
FORMS = {style: log(moment.strftime(style) for moment in MOMENTS) for style in STYLES} | {
    "offsets": log(moment.isoformat() for moment in ZONED),
    "zones": log(
        moment.strftime(f"%d %b %Y %H:%M:%S {zone}")
        for moment, zone in zip(ZONED, ("CET", "PST", "GMT+0530", "Z"), strict=True)
    ),
    "seconds": log(OFFSETS, "Arrival (s)"),
    "decimal commas": log(f"{offset + 0.25}".replace(".", ",") for offset in OFFSETS),
    "milliseconds": log((int(offset * 1000) for offset in OFFSETS), "time_ms"),
    **{f"epoch × {scale}": log(int(moment.timestamp()) * scale for moment in MOMENTS) for scale in (1, 1000, 10**9)},
    "two columns": log((moment.strftime("%d/%m/%Y;%H:%M:%S") for moment in MOMENTS), "Date;Time"),
    "json lines": "\n".join(
        json.dumps({"body": {"a": []}, "ts": m.timestamp() + 0.125, "task": t})
        for m, t in zip(MOMENTS, TASKS, strict=True)
    ),
    "workbook": workbook(
        log=[("When", "Task"), *((m.replace(tzinfo=None), t) for m, t in zip(MOMENTS, TASKS, strict=True))]
    ),
}


@pytest.fixture
def read(tmp_path):
    def run(content):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_arrivals(tmp_path / "log")

    return run


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(read, form):
    found = read(FORMS[form])
    assert found.times_s.tolist() == pytest.approx([0, 30, 90, 3700], abs=1e-6)
    assert found.tasks == ("Chat", "Chat", "gsm8k", "gsm8k")


@pytest.mark.parametrize(
    "content", ["5\n7.5\n", "time\n10:00:00\n10:00:02.5", "time\n1/2/2024 9:00\n1/2/2024 9:00:02.5"]
)
def test_times_alone(read, content):
    found = read(content)
    assert (found.times_s.tolist(), found.tasks) == ([0, 2.5], None)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time\n01/02/2024 10:00\n02/02/2024 10:00", "line 3: .*the day or the month could come first"),
        ("time\n13/02/2024 10:00\n02/13/2024 10:00", "line 3: .*not written like the others"),
        ("time\n2024-02-30 10:00\n2024-02-28 10:00", "line 2: .*no date"),
        ("time\n2024-02-01 10:00Z\n2024-02-01 11:00", "line 3: .*zone"),
        ("time\n2024-02-01 10:00 CST\n2024-02-01 11:00 IST", "line 3: .*zone"),
        ("time\n23:59:00\n00:01:00", "add the dates"),
        ("date\n2024-02-01\n2024-02-02", "time of day"),
        ("time\n1700000000\n1700000001\n1700000002000", "line 4: .*ten years"),
        ("time\n45246.7612\n45246.7613", "spreadsheet"),
        ("time,task\n1,a\n,b", "line 3: time is ''"),
        ("time,task\n1,a\n2,", "line 3 names no task"),
        ("time\n5\n5", "two different times"),
        ("time\n", "no rows"),
        ("latency,tokens\n1,2", "no time column"),
        ('{"time": 1}\n{"time": 2', "line 2: not valid JSON Lines"),
    ],
)
def test_bad_logs_name_the_cause(read, content, cause):
    with pytest.raises(TokenBudgetError, match=cause):
        read(content)


def test_a_real_trace(reference_data):
    path = reference_data / "arrivals/AzureLLMInferenceTrace_code.csv"
    times = pd.to_datetime(pd.read_csv(path)["TIMESTAMP"]).sort_values()
    assert read_arrivals(path).times_s == pytest.approx((times - times.min()).dt.total_seconds().to_numpy(), abs=1e-6)
