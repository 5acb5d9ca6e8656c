import json

import pandas as pd
import pytest

from tests.support.conversations import CONVERSATIONS, TOOL
from tokenbudget import TokenBudgetError
from tokenbudget.chats.request_file import read_chat_requests

SYSTEM, USER = {"role": "system", "content": "Be brief."}, {"role": "user", "content": "Why?"}
REPLY = {"role": "assistant", "content": "Because."}


@pytest.fixture
def read(tmp_path):
    def saved(*rows):
        (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, rows)))
        return read_chat_requests(tmp_path / "a.jsonl")

    return saved


@pytest.mark.parametrize(
    "row",
    [
        {"messages": [SYSTEM, USER], "task": "t"},
        {"Messages": [SYSTEM, USER, REPLY], "metadata": {"task": "t"}, "temperature": 1},
        {"custom_id": "1", "url": "/v1/chat/completions", "body": {"messages": [SYSTEM, USER]}, "task": "t"},
        {"conversations": [{"from": "system", "value": "Be brief."}, {"from": "human", "value": "Why?"}], "task": "t"},
        {"conversations": [{"from": "human", "value": "Why?"}, {"from": "gpt", "value": "So."}], "system": "Be brief."}
        | {"task": "t"},
        {"prompt": [SYSTEM, USER], "task": " t "},
        {"question": "Why?", "system": "Be brief.", "task": "t"},
    ],
)
def test_each_tools_layout_gives_the_same_request(read, row):
    [request] = read(row)
    assert (request.body, request.task) == ({"messages": [SYSTEM, USER]}, "t")


def test_sharegpts_tool_turns_become_a_tool_loop(read):
    turns = [("human", "When?"), ("function_call", '{"name": "now", "arguments": {"a": 1}}'), ("observation", "Noon")]
    row = {
        "conversations": [{"from": who, "value": said} for who, said in turns],
        "tools": json.dumps([TOOL["function"]]),
    }
    body = read(row)[0].body
    assert (body["tools"], [each["role"] for each in body["messages"]]) == ([TOOL], ["user", "assistant", "tool"])
    assert body["messages"][1]["tool_calls"][0]["function"] == {"name": "now", "arguments": '{"a": 1}'}


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx", "a.parquet"])
def test_a_table_that_pandas_wrote_holds_the_same_requests(read, tmp_path, name):
    loop = [USER, {"role": "assistant", "content": "So.", "name": "x"}, {"role": "user", "content": 'It\'s "so"?\n'}]
    rows = [{"messages": [SYSTEM, USER], "answer": "1"}, {"messages": loop, "answer": "2"}]
    getattr(pd.DataFrame(rows), "to_" + name[2:].replace("xlsx", "excel"))(tmp_path / name)
    assert [each.body for each in read_chat_requests(tmp_path / name)] == [each.body for each in read(*rows)]


def test_what_shapes_the_prompt_is_kept(read):
    for body in CONVERSATIONS.values():
        assert read(body | {"max_tokens": 5})[0].body.keys() == body.keys()


def with_part(part):
    return {"messages": [{"role": "user", "content": [{"type": "text", "text": "What?"}, part]}]}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (with_part({"type": "image_url", "image_url": {"url": "x"}}), "holds 'image_url'"),
        (with_part({"input_audio": {}}), "holds 'input_audio'"),
        (with_part({"type": "text", "text": 5}), "must be text"),
        ({"conversations": [{"from": "human", "value": "<image>"}], "image": "a.png"}, "has image"),
        ({"body": {"input": "x"}, "url": "/v1/embeddings"}, "body has no messages"),
        ({"messages": "Why?"}, "must be a list"),
        ({"messages": ["Why?"]}, "must be an object"),
        ({"messages": [{"role": "narrator", "content": "x"}]}, "role is 'narrator'"),
        ({"messages": [SYSTEM, REPLY]}, "no text from a user"),
        ({"messages": [USER, REPLY], "continue_final_message": True}, "continues"),
        ({"messages": [USER], "tools": [{"type": "web_search"}]}, "function with a name"),
        ({"messages": [USER], "task": ["a"]}, "one name"),
        ({"task": "a"}, "no messages"),
    ],
)
def test_what_cannot_be_measured_is_refused_by_its_line(read, row, cause):
    with pytest.raises(TokenBudgetError, match=f"a.jsonl, line 2: .*{cause}"):
        read({"messages": [USER]}, row)


def test_a_stray_byte_spoils_no_other_request(tmp_path, caplog):
    (tmp_path / "a.jsonl").write_bytes('{"prompt": "Größe 数"}\n'.encode() + b'{"prompt": "caf\xe9"}')
    assert [each.body["messages"][0]["content"] for each in read_chat_requests(tmp_path / "a.jsonl")] == [
        "Größe 数",
        "café",
    ]
    assert "the first on line 2" in caplog.text


def test_system_blocks_deep_schemas_and_long_cells_are_read(read, tmp_path):
    blocks, schema = [{"type": "text", "text": "Be brief."}], {"type": "string"}
    for _ in range(12):
        schema = {"type": "object", "properties": {"inner": schema}}
    tool = {"type": "function", "function": {"name": "f", "parameters": schema}}
    (request,) = read({"system": blocks, "messages": [USER], "tools": [tool]})
    assert request.body == {"messages": [{"role": "system", "content": blocks}, USER], "tools": [tool]}
    pd.DataFrame([{"system": json.dumps(blocks), "prompt": "why " * 50_000}]).to_csv(tmp_path / "a.csv", index=False)
    system, user = read_chat_requests(tmp_path / "a.csv")[0].body["messages"]
    assert (system["content"], len(user["content"])) == (blocks, 200_000)
    with pytest.raises(TokenBudgetError, match="line 1: it is nested more than 100 deep, which is the limit"):
        read({"messages": [USER], "extra": json.loads("[" * 120 + "]" * 120)})
