"""LiteLLM's callback logs and spend logs."""

import json

import pytest

from tokenbudget import TokenBudgetError
from tokenbudget.logs.log import Log
from tokenbudget.profiles import read_requests


def call(number, **changes):
    start = 1.79e9 + 30 * number
    row = {"id": f"chatcmpl-{number}", "stream": True, "status": "success", "response_time": 0.09, "model": "qwen"}
    row |= {"startTime": start, "completionStartTime": start + 0.09, "endTime": start + 18}
    row |= {"prompt_tokens": 50, "completion_tokens": 900, "api_base": "http://gpu0:8000/v1", "model_id": "a1"}
    return {key: value for key, value in (row | changes).items() if value is not None}


@pytest.fixture
def saved(tmp_path):
    def save(*values, name="log", indent=None):
        (tmp_path / name).write_text("\n".join(json.dumps(value, indent=indent) for value in values))
        return tmp_path / name

    return save


def test_a_stream_lasts_from_its_start_to_its_end(saved):
    assert Log(saved(call(0), call(1))).latency_s.tolist() == [18, 18]
    with pytest.raises(TokenBudgetError, match="time to the first token"):
        read_requests(saved(call(0, endTime=None), call(1, endTime=None)))


def test_another_tools_response_time_is_finer_than_its_stamps(saved):
    assert Log(saved({"start": 10, "end": 12, "response_time": 1.6})).latency_s.tolist() == [1.6]


@pytest.mark.parametrize(("column", "other"), [("api_base", "http://gpu1:8000/v1"), ("model_id", "b2")])
def test_replicas_are_not_fitted_as_one_server(saved, column, other):
    path = saved(call(0), call(1, **{column: other}), call(2, **{column: other}))
    with pytest.raises(TokenBudgetError, match=f"2 replicas.*--where {column}=.*--replicas 2"):
        read_requests(path)
    assert len(read_requests(path, {column: other})[0]) == 2


def test_one_address_is_one_replica_with_any_route(saved):
    bases = ["http://gpu0:8000/v1", "http://gpu0:8000/v1/", "http://gpu0:8000/v1/chat/completions", ""]
    assert len(read_requests(saved(*(call(number, api_base=base) for number, base in enumerate(bases))))[0]) == 4


@pytest.mark.parametrize("indent", [None, 2])
def test_pages_of_spend_logs_are_read_and_missing_ones_are_noticed(saved, indent):
    rows = [[call(3), call(2)], [call(1), call(0)], []]
    pages = [{"data": data, "total": 4, "page": page, "total_pages": 2} for page, data in enumerate(rows, 1)]
    paths = [saved(page, name=f"page{page['page']}", indent=indent) for page in pages]
    assert "holds 2 of the 4 requests" in Log(paths[0]).warnings[0]
    for log in (Log(paths), Log(saved(*pages))):
        assert log.arrival_s.tolist() == [90, 60, 30, 0] and "other pages" not in "".join(log.warnings)


def test_a_request_with_data_of_its_own_is_no_page(saved):
    assert len(Log(saved(call(0, data=[{"index": 0}, {"index": 1}]))).arrival_s) == 1
