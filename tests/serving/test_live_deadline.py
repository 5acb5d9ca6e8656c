"""The deadline in a real `vllm serve` with no policy, started with the README's command."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import openai
import pytest

from tests.support.engines import ENDLESS_THOUGHT, metric, vllm_server, wait_for
from tests.support.readme import readme_command
from tokenbudget import demo

CHAT, SEATS = "/v1/chat/completions", 2
QUESTION = "+a1b2c3d4?"
MESSAGES = [{"role": "user", "content": QUESTION}]
GREEDY = {"model": str(demo.MODEL), "temperature": 0}
BANNED = {"logit_bias": ENDLESS_THOUGHT["logit_bias"]}
OPEN, CLOSE, BREAK = 259, 260, 198


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("deadline")


@pytest.fixture(scope="module")
def url(vllm_installed, folder):
    setting, _, _, _, *flags = readme_command("TOKENBUDGET_MAX_P95=30 vllm serve")
    flags += ["--max-num-seqs", SEATS, "--max-num-queued-reqs", 2 * SEATS, "--enable-prompt-tokens-details"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(setting.partition("=")[0], "3000")  # so that only the tests' own limits bind, on any machine
        patch.setenv("TOKENBUDGET_LOG", str(folder / "requests.jsonl"))
        with vllm_server(demo.MODEL, flags, folder / "server.log") as url:
            yield url


@pytest.fixture(scope="module")
def client(url):
    with httpx.Client(base_url=url, trust_env=False, timeout=300) as client:
        yield client


@pytest.fixture(scope="module")
def short_s(client):
    """The time of some 100 tokens. An endless thought takes 20 times as long."""
    body = GREEDY | ENDLESS_THOUGHT | {"messages": MESSAGES, "thinking_token_budget": 100}
    return min(client.post(CHAT, json=body).raise_for_status().elapsed.total_seconds() for _ in range(4))


@pytest.fixture
def ask(client, folder):
    """Returns the reply, or its events, and its line of the log."""

    def post(body, thinking_s=None, route=CHAT, headers=None):
        began, limit = time.time(), {"X-Max-Thinking": str(thinking_s)} if thinking_s else {}
        reply = client.post(route, json=GREEDY | body, headers=limit | (headers or {}))
        assert reply.status_code == 200, reply.text
        line = wait_for(
            lambda: next((each for each in logged(folder) if each["arrival_s"] >= began), None), 30, "a line"
        )
        if not body.get("stream"):
            return reply.json(), line
        return [json.loads(each[6:]) for each in reply.text.splitlines() if each.startswith("data: {")], line

    return post


def logged(folder):
    return [json.loads(line) for line in (folder / "requests.jsonl").read_text().splitlines() if line.endswith("}")]


def thought_length(choice):
    """Less the opening marker, and the line break of the close."""
    return choice["token_ids"].index(CLOSE) - 2


def without_cache_hits(usage):
    return usage | {"prompt_tokens_details": None}


@pytest.mark.parametrize(
    "fields",
    [
        ENDLESS_THOUGHT,
        BANNED | {"max_tokens": 700, "min_tokens": 690},
        ENDLESS_THOUGHT | {"stop": ["a stop string that never comes", "swer"]},
        ENDLESS_THOUGHT | {"stop": ["swer"], "include_stop_str_in_output": True},
        ENDLESS_THOUGHT | {"logprobs": True, "top_logprobs": 2, "prompt_logprobs": 1},
        ENDLESS_THOUGHT | {"cache_salt": "salt", "repetition_penalty": 1.2, "priority": 7},
        BANNED | {"response_format": {"type": "json_schema", "json_schema": {"name": "a", "schema": {"enum": [1, 2]}}}},
    ],
    ids=["plain", "limits", "stop", "kept stop", "logprobs", "salt", "schema"],
)
def test_a_cut_reply_is_the_reply_to_a_budget_of_that_length(ask, short_s, fields):
    body = fields | {"messages": MESSAGES, "return_token_ids": True}
    cut, line = ask(body, short_s)
    [choice] = cut["choices"]
    budgeted, budgeted_line = ask(body | {"thinking_token_budget": thought_length(choice)})
    [expected] = budgeted["choices"]
    assert (line["closed_by"], budgeted_line["closed_by"]) == ("deadline", "budget")
    assert 0 < line["thinking_s"] < line["latency_s"]
    assert choice | {"logprobs": None} == expected | {"logprobs": None}
    assert without_cache_hits(cut["usage"]) == without_cache_hits(budgeted["usage"])
    assert cut["usage"]["prompt_tokens_details"]["cached_tokens"] <= cut["usage"]["prompt_tokens"]
    assert cut["prompt_token_ids"] == budgeted["prompt_token_ids"]
    if "logprobs" in fields:
        ours, theirs = ([each["logprob"] for each in one["logprobs"]["content"]] for one in (choice, expected))
        assert ours == pytest.approx(theirs, abs=0.01)
        assert len(cut["prompt_logprobs"]) == len(cut["prompt_token_ids"])


def test_a_stream_is_one_reply_too(ask, short_s):
    body = ENDLESS_THOUGHT | {"messages": MESSAGES, "stop": ["a long stop string"], "return_token_ids": True}
    events, _ = ask(body | {"stream": True, "stream_options": {"include_usage": True}}, short_s)
    choices = [choice for event in events for choice in event["choices"]]
    ids = [token for choice in choices for token in choice.get("token_ids") or ()]
    whole, _ = ask(body | {"thinking_token_budget": thought_length({"token_ids": ids})})
    for part in ("reasoning", "content"):
        assert "".join(each["delta"].get(part) or "" for each in choices) == whole["choices"][0]["message"][part]
    assert [each["finish_reason"] for each in choices if each["finish_reason"]] == ["stop"]
    assert (len({event["id"] for event in events}), events[-1]["usage"]["total_tokens"]) == (
        1,
        whole["usage"]["total_tokens"],
    )


def test_a_cut_inside_a_character_loses_no_byte(ask, short_s):
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(demo.MODEL)
    bytes_of_one = dict.fromkeys(map(str, tokenizer.encode("é", add_special_tokens=False)), 100)
    body = {
        "prompt": f"<|im_start|>{QUESTION}<|im_end|><|im_start|><think>",
        "temperature": 100 / 50,
        "max_tokens": 600,
    }
    body |= {"logit_bias": bytes_of_one, "return_token_ids": True, "skip_special_tokens": False, "stop": ["zz"]}
    for seed in range(3):
        [choice] = ask(body | {"seed": seed}, short_s, "/v1/completions")[0]["choices"]
        up_to_the_close = choice["token_ids"][: choice["token_ids"].index(CLOSE) + 1]
        assert choice["text"].startswith(tokenizer.decode(up_to_the_close))


def test_each_of_several_choices_is_cut_even_one_that_is_still_waiting(ask, url, short_s):
    before = metric(url, 'tokenbudget_thoughts_total{closed_by="deadline"}') or 0
    reply, line = ask(ENDLESS_THOUGHT | {"messages": MESSAGES, "n": SEATS + 1, "temperature": 0.01}, short_s)
    assert [choice["message"]["content"][:7] for choice in reply["choices"]] == ["Answer:"] * (SEATS + 1)
    assert (line["choices"], line["closed_by"]) == (SEATS + 1, "deadline")
    assert metric(url, 'tokenbudget_thoughts_total{closed_by="deadline"}') == before + SEATS + 1


PROMPT = f"<|im_start|>{QUESTION}<|im_end|><|im_start|>"
ENDLESS_ON_ANY_ROUTE = {
    "/v1/responses": {"input": QUESTION} | ENDLESS_THOUGHT,
    "/v1/completions": {"prompt": PROMPT, "max_tokens": 1900} | ENDLESS_THOUGHT,
    "/v1/chat/completions/batch": {"messages": [MESSAGES] * 2, "max_tokens": 700} | BANNED,
    "/invocations": {"messages": MESSAGES} | ENDLESS_THOUGHT,
}


@pytest.mark.parametrize(
    ("route", "stream"), [*((route, False) for route in ENDLESS_ON_ANY_ROUTE), ("/v1/responses", True)]
)
def test_every_route_is_cut(ask, short_s, route, stream):
    reply, line = ask(ENDLESS_ON_ANY_ROUTE[route] | ({"stream": True} if stream else {}), short_s, route)
    assert line["closed_by"] == "deadline"
    assert "Answer" in json.dumps(reply) or "batch" in route


@pytest.mark.parametrize("stream", [False, True])
def test_a_thought_that_opens_after_its_time_is_closed_at_once_on_anthropics_route(ask, stream):
    body = {"messages": MESSAGES, "max_tokens": 200, "stream": stream}
    (_, free), (_, cut) = (
        ask(body | limit, route="/v1/messages") for limit in ({}, {"metadata": {"max_thinking": 1e-6}})
    )
    assert (free["closed_by"], cut["closed_by"]) == ("model", "deadline")
    assert cut["output_tokens"] < free["output_tokens"]


MENTIONS = {"plain": [], "both markers": ["<think></think>"], "an unclosed marker": ["a</think>b<think>c"]}


def ids_of(ask, body, thinking_s=None, stream=False, mention="plain"):
    """The reply's tokens, and its line of the log."""
    messages = [*({"role": "system", "content": text} for text in MENTIONS[mention]), *MESSAGES]
    reply, line = ask(body | {"messages": messages, "return_token_ids": True, "stream": stream}, thinking_s)
    choices = [choice for event in (reply if stream else [reply]) for choice in event["choices"]]
    return [token for choice in choices for token in choice.get("token_ids") or ()], line


@pytest.mark.parametrize("mention", MENTIONS)
@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("ended_by", ["budget", "deadline"])
def test_a_thought_keeps_its_length_and_gets_the_templates_close(ask, short_s, ended_by, stream, mention):
    body = BANNED | ({"thinking_token_budget": 9, "max_tokens": 40} if ended_by == "budget" else {"max_tokens": 700})
    ids, line = ids_of(ask, body, short_s if ended_by == "deadline" else None, stream, mention)
    length = 9 if ended_by == "budget" else ids.index(CLOSE) - 2
    uncut, _ = ids_of(ask, BANNED | {"max_tokens": 1 + length}, mention=mention)
    assert (ids[: 1 + length], uncut[0], length > 1) == (uncut, OPEN, True)
    assert ids[1 + length :][:4] == [BREAK, CLOSE, BREAK, BREAK]
    counted = length + 1 - ids[1 : 1 + length].count(OPEN)  # vLLM's parser counts no marker
    assert (line["closed_by"], line["closing_tokens"], line["thinking_tokens"]) == (ended_by, 1, counted)


@pytest.mark.parametrize("mention", MENTIONS)
@pytest.mark.parametrize("stream", [False, True])
def test_a_models_own_close_is_left_alone(ask, stream, mention):
    body = {"max_tokens": 200}
    own, _ = ids_of(ask, body, mention=mention)
    ids, line = ids_of(ask, body | {"thinking_token_budget": own.index(CLOSE)}, 3000, stream, mention)
    assert (ids, line["closed_by"], line["closing_tokens"]) == (own, "model", 0)


@pytest.mark.parametrize(("budget", "max_tokens"), [(0, 30), (5, 14), (5, 11), (5, 9)])
def test_the_close_counts_toward_max_tokens_and_has_logprobs(ask, budget, max_tokens):
    body = BANNED | {"messages": MESSAGES, "thinking_token_budget": budget, "max_tokens": max_tokens}
    reply, _ = ask(body | {"return_token_ids": True, "logprobs": True, "top_logprobs": 2})
    [choice] = reply["choices"]
    assert len(choice["token_ids"]) == len(choice["logprobs"]["content"]) == reply["usage"]["completion_tokens"]
    assert (len(choice["token_ids"]), choice["finish_reason"]) == (max_tokens, "length")
    assert choice["token_ids"].index(CLOSE) == 1 + budget + (max_tokens > 5 + budget)  # or no room is left for ours


def test_a_thought_that_the_prompt_has_opened_and_spent_is_closed_at_once(ask):
    body = {"prompt": f"{PROMPT}<think>\n", "thinking_token_budget": 1, "max_tokens": 9, "return_token_ids": True}
    [choice] = ask(body | {"logprobs": 1, "prompt_logprobs": 0}, route="/v1/completions")[0]["choices"]
    assert choice["text"].startswith("\n</think>\n\nAns") and len(choice["logprobs"]["tokens"]) == 9
    assert len(choice["prompt_logprobs"]) == len(choice["prompt_token_ids"])


def test_an_answer_that_starts_a_turn_is_counted_and_warned_of(ask, url, folder):
    before = metric(url, 'tokenbudget_broken_closes_total{closed_by="budget"}') or 0
    body = {"prompt": f"{PROMPT}<think>", "thinking_token_budget": 2, "max_tokens": 12, "logit_bias": {"257": 100}}
    for _ in range(3):
        assert ask(body, route="/v1/completions")[1]["broken_close"]
    assert metric(url, 'tokenbudget_broken_closes_total{closed_by="budget"}') == before + 3
    assert "start a new turn" in (folder / "server.log").read_text()


def test_an_answer_is_never_restarted(ask, url, short_s):
    before = metric(url, "vllm:prefix_cache_queries_total")
    body = BANNED | {"messages": MESSAGES, "thinking_token_budget": 2, "max_tokens": 600}
    reply, line = ask(body, 2 * short_s)
    assert line["closed_by"] == "budget"
    prompt, opening_and_close = reply["usage"]["prompt_tokens"], 1 + 2 + 4
    assert metric(url, "vllm:prefix_cache_queries_total") - before == 2 * prompt + opening_and_close  # one restart


def test_a_limit_on_the_reply_closes_the_thought_before_it(ask, short_s):
    _, line = ask(ENDLESS_THOUGHT | {"messages": MESSAGES}, headers={"X-Max-Latency": str(2 * short_s)})
    assert line["closed_by"] == "deadline"


def test_a_full_queue_refuses_no_request_at_its_cut(client, short_s):
    def post(_):
        body = GREEDY | ENDLESS_THOUGHT | {"messages": MESSAGES}
        return client.post(CHAT, json=body, headers={"X-Max-Thinking": str(3 * short_s)})

    with ThreadPoolExecutor(4 * SEATS) as pool:
        replies = list(pool.map(post, range(4 * SEATS)))
    answered = [each.json()["choices"][0]["message"]["content"] for each in replies if each.status_code == 200]
    assert len(answered) >= 2 * SEATS and all(each.startswith("Answer:") for each in answered)
    assert {each.status_code for each in replies} <= {200, 503}


@pytest.mark.parametrize("leaves_at", ["reasoning", "content"])
def test_a_client_that_leaves_frees_the_engine(client, url, short_s, leaves_at):
    before = metric(url, "vllm:iteration_tokens_total_count")
    body = GREEDY | BANNED | {"messages": MESSAGES, "stream": True}
    with client.stream("POST", CHAT, json=body, headers={"X-Max-Thinking": str(short_s)}) as reply:
        deltas = (json.loads(line[6:])["choices"][0]["delta"] for line in reply.iter_lines() if line)
        assert any(delta.get(leaves_at) for delta in deltas)
    time.sleep(2 * short_s)  # past its cut
    client.post(CHAT, json=GREEDY | {"messages": MESSAGES})  # vLLM's gauges move only with a step
    wait_for(lambda: metric(url, "vllm:num_requests_running") == 0, 60, "an idle engine")
    assert metric(url, "vllm:iteration_tokens_total_count") - before < 1500  # its answer would have filled the context
    assert metric(url, "tokenbudget_left_share") > 0


@pytest.mark.parametrize(
    ("route", "body", "reason"),
    [
        ("/v1/completions", {"prompt": PROMPT, "max_tokens": 5}, "raw_completion"),
        (CHAT, {"messages": MESSAGES, "max_tokens": 3, "use_beam_search": True}, "beam_search"),
        (CHAT, {"messages": MESSAGES, "kv_transfer_params": {"do_remote_decode": False}}, "kv_transfer"),
    ],
)
def test_what_gets_no_deadline_is_served_and_counted(ask, url, route, body, reason):
    name = f'tokenbudget_requests_without_deadline_total{{reason="{reason}"}}'
    before = metric(url, name) or 0
    ask(body, route=route)
    assert metric(url, name) == before + 1


@pytest.mark.parametrize("route", [CHAT, "/v1/completions"])
def test_a_reply_says_what_closed_its_thought_and_why_it_had_no_deadline(url, short_s, route):
    stock = openai.OpenAI(base_url=f"{url}/v1", api_key="none", http_client=httpx.Client(trust_env=False))
    asked = {"messages": MESSAGES} if route == CHAT else {"prompt": PROMPT, "max_tokens": 1900}
    create = (stock.chat.completions if route == CHAT else stock.completions).with_raw_response.create

    def notes(fields, limit_s=3000):
        request = GREEDY | asked | {"extra_body": fields, "extra_headers": {"X-Max-Thinking": str(limit_s)}}
        whole, chunks = create(**request), [each.model_dump() for each in create(**request, stream=True).parse()]
        assert whole.parse().choices[0].finish_reason == chunks[-1]["choices"][0]["finish_reason"] == "stop"
        assert not any("thought_closed_by" in each for each in chunks[:-1])
        said = whole.headers.get("X-Thought-Closed-By"), whole.headers.get("X-No-Deadline")
        assert said == (chunks[-1].get("thought_closed_by"), chunks[-1].get("no_deadline"))
        return said

    assert notes({}) == ("model", None)
    assert notes(ENDLESS_THOUGHT | {"thinking_token_budget": 3}) == ("budget", None)
    assert notes(ENDLESS_THOUGHT, short_s) == ("deadline", None)
    assert notes({"kv_transfer_params": {"do_remote_decode": False}}) == ("model", "kv_transfer")


def test_each_choice_of_a_stream_says_what_closed_its_own_thought(ask):
    prompts = [f"{PROMPT}<think>", f"{PROMPT}<think>\n\n</think>\n\n"] * 2
    body = {"prompt": prompts, "thinking_token_budget": 2, "max_tokens": 30, "stream": True}
    events, _ = ask(body, 3000, "/v1/completions")
    said = {each["choices"][0]["index"]: each["thought_closed_by"] for each in events if "thought_closed_by" in each}
    assert said == {0: "budget", 2: "budget"}


def test_a_tight_limit_takes_a_seat_and_the_suspended_thought_goes_on_unharmed(client, ask, url, short_s):
    body = ENDLESS_THOUGHT | {"messages": MESSAGES, "thinking_token_budget": 1500, "return_token_ids": True}
    with ThreadPoolExecutor(SEATS) as pool:
        others = [pool.submit(client.post, CHAT, json=GREEDY | body) for _ in range(SEATS)]
        wait_for(lambda: metric(url, "vllm:num_requests_running") == SEATS, 60, "a full server")
        tight = client.post(CHAT, json=GREEDY | {"messages": MESSAGES}, headers={"X-Max-Latency": str(50 * short_s)})
        assert tight.headers["X-Thought-Closed-By"] == "model" and not any(each.done() for each in others)
    [one, other] = (each.result().json()["choices"][0] for each in others)
    assert thought_length(one) == thought_length(other) == 1500
    assert one["token_ids"][:400] == other["token_ids"][:400]


def test_the_server_had_nothing_to_complain_of(url, folder):
    assert metric(url, 'tokenbudget_latency_limit_seconds{statistic="p95"}') == 3000
    said = (folder / "server.log").read_text()
    assert "NO DEADLINE" not in said and "--scheduling-policy priority" not in said and "Traceback" not in said
    assert said.count(r"Limit: 3000 s for 95% of replies. Policy: none. Close: '\n</think>\n\n'.") == 1


@pytest.mark.parametrize("stop", ["never" * 2, "never" * 6])
@pytest.mark.parametrize("asked", [{"messages": MESSAGES}, {"prompt": f"{PROMPT}<think>\n"}])
def test_a_stop_string_does_not_change_the_logged_thought_of_a_stream(ask, stop, asked):
    body, route = (
        asked | {"thinking_token_budget": 9, "max_tokens": 60},
        CHAT if "messages" in asked else "/v1/completions",
    )
    _, plain = ask(body, route=route)
    _, stopped = ask(body | {"stream": True, "stop": [stop]}, route=route)
    assert stopped["output_tokens"] == plain["output_tokens"] and stopped["thinking_tokens"] == plain["thinking_tokens"]


@pytest.mark.parametrize(
    ("route", "key", "one"), [(f"{CHAT}/batch", "messages", MESSAGES), ("/v1/completions", "prompt", PROMPT)]
)
def test_a_batch_is_logged_as_its_sequences(ask, route, key, one):
    _, single = ask({key: [one], "max_tokens": 5}, route=route)
    _, batch = ask({key: [one] * 3, "max_tokens": 5}, route=route)
    assert (single["choices"], batch["choices"], batch["output_tokens"]) == (1, 3, 15)
    assert batch["prompt_tokens"] == single["prompt_tokens"]
