"""Whatever a file holds, a reader gives a result or a TokenBudgetError, and refuses what is past its limits."""

import io
import json
import re
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.logs import test_arrivals
from tests.measurements import test_tables
from tests.profiles import test_request_logs
from tests.support.engines import ROOT
from tests.support.logs import read_arrivals
from tests.sweep import test_config
from tokenbudget import TokenBudgetError, load
from tokenbudget.planning import Plan, Policy
from tokenbudget.profiles import EXAMPLE, Profile, Requests, fit_profile, read_requests
from tokenbudget.replay.result import Replay
from tokenbudget.sweep.config import read_config

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
AWKWARD = [
    *("", " ", "\n", ",", ";", "\t", "|", '"', "'", "#", "-", ".", ":", "%", "*", "`", "\\", "[", "]", "{", "}", "±"),
    *(
        "0",
        "-1",
        "1e999",
        "1e-999",
        "9" * 400,
        "9" * 5000,
        "1,024",
        "1k",
        "²",
        "٣",
        "０",
        "NaN",
        "Infinity",
        "null",
        "true",
    ),
    *("[]", "{}", "[[]]", '"\\ud800"', "&a", "*a", "<<", "!!set", "!!binary", "? ", "0000-00-00", "24:61", "+99:99"),
    *("task", "budget", "accuracy", "correct", "n", "question", "a", "time", "date", "thinking_tokens", "model"),
]
STORED = {Plan: "plan.json", Policy: "policy.json", Replay: "replay.json"}
WORKBOOK = test_tables.FORMS["workbook"]


def texts(*samples):
    return [sample for sample in samples if isinstance(sample, str)]


@st.composite
def edited(draw, samples):
    """A good file with a few of its words and signs replaced, or with others put between them."""
    pieces = re.findall(r"(?s)[\w.]+|.", draw(st.sampled_from(samples)))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(pieces)))
        new = draw(st.sampled_from(AWKWARD) | st.sampled_from(pieces) | st.text(max_size=3))
        pieces[at : at + draw(st.sampled_from([1, 1, 1, 0, 4]))] = [new]
    return "".join(pieces).encode()


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "file"

    return write


def repacked(part, change):
    with (
        zipfile.ZipFile(io.BytesIO(WORKBOOK)) as book,
        zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as copy,
    ):
        for name in book.namelist():
            copy.writestr(name, change(book.read(name)) if name.endswith(part) else book.read(name))
    return out.getvalue()


TABLES = texts(*test_tables.FORMS.values(), test_tables.ANSWERS, test_tables.PARAMETERS, test_tables.arms("arm"))
TABLES += ["model,budget,x,y (%),x_n\nm,0,28,15,9\nm,8,52,29,9", "task,0,8,64\nt,0.1,0.2,0.3"]
SHEET = zipfile.ZipFile(io.BytesIO(WORKBOOK)).read("xl/worksheets/sheet3.xml").decode()


@seeded
@given(edited(TABLES) | edited([SHEET]).map(lambda xml: repacked("sheet3.xml", lambda _: xml)) | st.binary())
def test_tables(file, content):
    with suppress(TokenBudgetError):
        scores = load(file(content), trials=10).scores
        assert scores["correct"].between(0, scores["trials"]).all() and (scores["budget"] >= 0).all()


@seeded
@given(edited(texts(*test_arrivals.FORMS.values())))
def test_traces(file, content):
    with suppress(TokenBudgetError):
        times = read_arrivals(file(content)).times_s
        assert times[0] == 0 and (np.diff(times) >= 0).all() and 0 < times[-1] < np.inf


@seeded
@given(edited(texts(*test_request_logs.FORMS.values())))
def test_logs(file, content):
    with suppress(TokenBudgetError):
        assert read_requests(file(content))[0].latency_s.min() > 0


@settings(seeded, max_examples=10)
@given(
    st.lists(
        st.tuples(*map(st.sampled_from, ([0, 1e-3, 5, 1e9], [0, 9, 1e8], [1, 70, 1e8], [1e-6, 2, 1e7]))),
        min_size=5,
        max_size=8,
    )
)
def test_fitting_any_requests(rows):
    with suppress(TokenBudgetError):
        assert np.isfinite(fit_profile(Requests(*np.array(rows).T), 4, 10**9).error)


@seeded
@given(edited([test_config.CLEAN, test_config.CLEAN + "gen_kwargs: &a {top_p: 0.9}\nreport: {<<: *a, alpha: 3.0}"]))
def test_configurations(file, content):
    with suppress(TokenBudgetError):
        assert read_config(file(content)).tasks


@pytest.mark.parametrize("kind", [*STORED, Profile])
@settings(seeded, max_examples=60)
@given(data=st.data())
def test_stored_files(file, kind, data):
    sample = (ROOT / "tests/fixtures/format1" / STORED[kind] if kind in STORED else EXAMPLE).read_text()
    with suppress(TokenBudgetError):
        assert kind.read(file(data.draw(edited([json.dumps(json.loads(sample), separators=",:")])))).to_json()


def with_rows(rows):
    return repacked("sheet3.xml", lambda xml: xml.replace(b"</sheetData>", rows + b"</sheetData>"))


PAST_LIMITS = {
    "a zip bomb": (load, lambda: with_rows(b" " * 2**25), "16 MB unpacked"),
    "a far row": (load, lambda: with_rows(b'<row r="999999999999"><c><v>1</v></c></row>'), "2,000,000 cells"),
    "far columns": (load, lambda: with_rows(b'<row><c r="XFD9"><v>1</v></c></row>' * 999), "2,000,000 cells"),
    "entities": (load, lambda: repacked("sheet3.xml", lambda xml: b'<!DOCTYPE x [<!ENTITY a "a">]>' + xml), "entities"),
    "styles": (load, lambda: repacked("styles.xml", lambda xml: xml + b"<xf/>" * 10**5), "for styles"),
    "lines": (load, lambda: "\n" * 3_000_000, "2,000,000 lines"),
    "tables": (load, lambda: "|a|\n|-|\n\n" * 2000, "1,000 tables"),
    "a long text": (read_config, lambda: "tasks: " + "a" * 70_000, "65,536 characters"),
    "columns": (load, lambda: "task,budget" + ",x" * 2000, "1,000 columns"),
    "keys": (read_arrivals, lambda: "".join(f'{{"time": 1, "{n}": 1}}\n' for n in range(2000)), "1,000 columns"),
    "a nested row": (read_arrivals, lambda: '{"time": ' + "[" * 10**5, "32 deep"),
    "a nested result": (read_requests, lambda: '{"input_lens": ' + "[" * 10**5, "32 deep"),
    "a nested plan": (Plan.read, lambda: "[" * 40 + "]" * 40, "32 deep"),
    "a plan of gaps": (
        Plan.read,
        lambda: json.dumps({"format": 1, "tasks": {n: {} for n in range(30_000)}}),
        "values are missing",
    ),
    "a long policy": (Policy.read, lambda: json.dumps([0] * 1_000_001), "1,000,000 values"),
}


@pytest.mark.parametrize("case", PAST_LIMITS)
def test_what_is_past_a_limit(file, case):
    read, content, cause = PAST_LIMITS[case]
    with pytest.raises(TokenBudgetError, match=cause):
        read(file(content()))


@pytest.mark.parametrize("read", [read_arrivals, read_requests, read_config, Plan.read, Profile.read])
def test_a_huge_file_is_refused_unread(tmp_path, read):
    with (tmp_path / "huge").open("w") as huge:
        huge.truncate(2**30)
    with pytest.raises(TokenBudgetError, match="the limit is"):
        read(tmp_path / "huge")
