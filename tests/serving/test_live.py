"""One real `vllm serve` with the middleware, started with the command that `tokenbudget policy` prints."""

import json
import os
import re
import shlex
import shutil
import threading
import time
from importlib.util import find_spec
from pathlib import Path

import httpx
import openai
import pytest

from tests.support.conversations import CONVERSATIONS
from tests.support.engines import ENDLESS_THOUGHT, metric, vllm_server, wait_for
from tokenbudget import demo, fit, solve
from tokenbudget.harness.loading import load_thinker
from tokenbudget.harness.questions import load_questions
from tokenbudget.harness.request_tasks import request_tasks
from tokenbudget.planning import Plan, Policy, policy
from tokenbudget.queueing.profile import Profile
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.runner import run_sweep
from tokenbudget.thinking.job import Job

KEY = "only-for-this-test"
LONG = [{"role": "user", "content": "+a1b2c3d4e0f1g2h3i4j0k1l2m3n4o0p1q2r3?"}]
OPTIONS = ["--arrival-rate", 4, "--alpha", 0.01, "--max-budget", 20]


@pytest.fixture(scope="module")
def folder(tmp_path_factory, cli):
    folder = tmp_path_factory.mktemp("live")
    (folder / "t.csv").write_text(
        "task,A,b,D,t0,c\ndemo_short,0.5,0.3,0.5,0.001,1e-4\ndemo_long,0.8,0.05,0.2,0.001,1e-4\n"
    )
    (folder / "plan.json").write_text(cli("solve", folder / "t.csv", *OPTIONS, "--json").stdout)
    printed = cli("policy", folder / "plan.json")
    (folder / "policy.json").write_text(printed.stdout)
    (folder / "command").write_text(printed.stderr.partition("vllm serve MODEL")[2])
    return folder


@pytest.fixture(scope="module")
def url(vllm_installed, folder):
    flags = [*shlex.split((folder / "command").read_text()), "--max-num-seqs", 8, "--trust-request-chat-template"]
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "TOKENBUDGET_POLICY": folder / "policy.json",
            "TOKENBUDGET_LOG": folder / "requests.jsonl",
            "VLLM_API_KEY": KEY,
            "OPENAI_API_KEY": KEY,
        }.items():
            patch.setenv(name, str(value))
        with vllm_server(demo.MODEL, flags, folder / "server.log") as url:
            yield url


@pytest.fixture
def chat(url):
    client = openai.OpenAI(base_url=f"{url}/v1", max_retries=0, http_client=httpx.Client(trust_env=False))

    def create(task, **options):
        usual = {"model": str(demo.MODEL), "messages": LONG, "temperature": 0, "extra_headers": {"X-Task": task}}
        return client.chat.completions.with_raw_response.create(**usual | options)

    return create


def length_of(thought):
    """The toy model writes a byte a token, and vLLM shows the line break of the close as thought."""
    return len(thought.removesuffix("\n"))


@pytest.mark.parametrize("asks_for_usage", [False, True])
def test_a_stream_is_logged_and_ends_as_the_client_asked(chat, folder, asks_for_usage):
    whole, began = chat("demo_long").parse(), time.time()
    options = {"stream_options": {"include_usage": True}} if asks_for_usage else {}
    chunks = list(chat("demo_long", stream=True, **options).parse())
    assert [bool(chunk.choices) for chunk in chunks] == [True] * (len(chunks) - 1) + [not asks_for_usage]
    assert chunks[-1].system_fingerprint == whole.system_fingerprint

    def logged():
        lines = map(json.loads, (folder / "requests.jsonl").read_text().splitlines())
        return next((line for line in lines if line["arrival_s"] >= began), None)

    line, usage = wait_for(logged, 30, "the log's line"), whole.usage
    counts = usage.prompt_tokens, usage.completion_tokens_details.reasoning_tokens, usage.completion_tokens
    assert (line["prompt_tokens"], line["thinking_tokens"], line["output_tokens"]) == counts
    assert (line["task"], line["status"]) == ("demo_long", 200)


def test_the_official_client_gets_the_planned_thinking_lengths(chat, url, folder):
    for task, budget in Plan.read(folder / "plan.json").budgets.items():
        whole = chat(task)
        thought = whole.parse().choices[0].message.reasoning
        assert length_of(thought) == int(whole.headers["X-Thinking-Budget"]) == budget
        pieces = [getattr(chunk.choices[0].delta, "reasoning", None) for chunk in chat(task, stream=True).parse()]
        assert "".join(filter(None, pieces)) == thought
        assert sum(map(bool, pieces)) > 1
        assert metric(url, f'tokenbudget_requests_total{{task="{task}"}}') >= 2
    assert (
        length_of(chat("demo_long", extra_body={"thinking_token_budget": 5}).parse().choices[0].message.reasoning) == 5
    )


def test_ordinary_requests_come_to_no_harm(chat):
    short = chat("demo_long", max_tokens=20).parse().choices[0]
    assert (short.finish_reason, "Answer" in short.message.content) == ("stop", True)
    assert chat("unknown", extra_body={"min_tokens": 1200}).parse().usage.completion_tokens >= 1200
    assert chat("demo_long", messages=[{"role": "user", "content": "a" * 1500}]).status_code == 200
    assert chat("", model=f"{demo.MODEL}:demo_long").headers["X-Task"] == "demo_long"
    assert "X-Thinking-Budget" not in chat("demo_long", max_tokens=4, extra_body={"use_beam_search": True}).headers


@pytest.mark.parametrize("closing_text", ["", " So."])
def test_a_sweep_as_served_has_the_tokens_of_the_middleware(chat, url, folder, tmp_path, monkeypatch, closing_text):
    swept, reply = {}, Job.reply

    def recording(job, budget, timed=False):
        answer, prompt = job.answers[budget], job.unopened_prompt
        swept[job.vocabulary.decode(prompt), budget] = answer.context[len(prompt) :] + answer.ids, answer.forced_close
        return reply(job, budget, timed)

    monkeypatch.setattr(Job, "reply", recording)
    grid = {"tasks": ["demo_long"], "budgets": [0, 1, 5, 20, 40, 72], "questions": 5, "repeats": 1}
    grid |= {"latency_questions": 1, "gen_kwargs": {"temperature": 0, "closing_text": closing_text, "max_gen_toks": 40}}
    run_sweep(Config(**through_the_server(url), **grid, as_served=True, output=tmp_path))
    plan, before = solve(fit(tmp_path, 0)), (folder / "policy.json").read_text()
    assert (plan.provenance.close.text, {forced for _, forced in swept.values()}) == (
        f"{closing_text}\n</think>\n\n",
        {True, False},
    )
    try:
        for number, ((prompt, budget), (ids, _)) in enumerate(swept.items()):
            tasks = {"demo_long": plan.tasks["demo_long"].model_copy(update={"budget": budget})}
            (folder / "policy.json").write_text(policy(plan.model_copy(update={"tasks": tasks})).to_json())
            messages = [{"role": "user", "content": re.sub(r"<\|im_\w+\|>", "", prompt)}]
            stream = number % 2 == 0
            parsed = chat("demo_long", messages=messages, stream=stream, extra_body={"return_token_ids": True}).parse()
            choices = [choice for chunk in (parsed if stream else [parsed]) for choice in chunk.choices]
            served = [token for choice in choices for token in getattr(choice, "token_ids", None) or ()]
            assert served[: len(ids)] == ids and (len(served) == len(ids) + 1 or len(ids) > budget + 40)
    finally:
        (folder / "policy.json").write_text(before)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("system", ["<think></think>", "a</think>b<think>c"])
def test_a_plans_budget_holds_after_a_prompt_that_mentions_the_markers(chat, folder, system, stream):
    def ids(**fields):
        body = {"return_token_ids": True, "logit_bias": ENDLESS_THOUGHT["logit_bias"]}
        messages = [{"role": "system", "content": system}, *LONG]
        parsed = chat("demo_long", messages=messages, stream=stream, max_tokens=200, extra_body=body | fields).parse()
        choices = [choice for chunk in (parsed if stream else [parsed]) for choice in chunk.choices]
        return [token for choice in choices for token in getattr(choice, "token_ids", None) or ()]

    budget = Plan.read(folder / "plan.json").budgets["demo_long"]
    assert ids()[1 + budget :][:4] == [198, 260, 198, 198]
    assert ids(thinking_token_budget=4)[:9] == [*ids()[:5], 198, 260, 198, 198]


def through_the_server(url):
    return {"model": "local-completions", "model_args": {"model": str(demo.MODEL), "base_url": url}}


def test_a_file_of_requests_leads_to_a_policy_that_finds_their_tasks(chat, url, folder, cli, tmp_path):
    puzzles = {name: load_questions(f"demo_{name}") for name in ("short", "long")}
    rows = [
        {"messages": [{"role": "user", "content": each["question"]}], "task": name, "answer": each["target"]}
        for name, own in puzzles.items()
        for each in own[:60]
    ]
    (requests := tmp_path / "requests.jsonl").write_text("\n".join(map(json.dumps, rows)))
    grid = {"budgets": [0, 12, 24, 60], "questions": 12, "repeats": 1, "latency_questions": 0}
    run_sweep(Config(**through_the_server(url), **grid, requests=requests, grader="number", output=tmp_path / "out"))
    plan = solve(fit(tmp_path / "out", 0), server="batching", profile="example", arrival_rate=5, alpha=10)
    shorter = {"short": plan.tasks["short"].model_copy(update={"budget": 20})}  # its thoughts end before any cap
    (tmp_path / "plan.json").write_text(plan.model_copy(update={"tasks": plan.tasks | shorter}).to_json())
    before = (folder / "policy.json").read_text()
    try:
        (folder / "policy.json").write_text(cli("policy", tmp_path / "plan.json", "--classify", requests).stdout)
        deployed, found = Policy.read(folder / "policy.json"), 0
        for name, each in ((name, each) for name, own in puzzles.items() for each in own[60:75]):
            headers = chat("", messages=[{"role": "user", "content": each["question"]}]).headers
            if headers["X-Task"] == name:
                assert (headers["X-Task-Guessed"], int(headers["X-Thinking-Budget"])) == ("true", deployed.budget(name))
                found += 1
        assert found >= 24 and deployed.budget("short") < deployed.budget("long")
        result = json.loads(cli("replay", tmp_path / "plan.json", "--url", url, "--requests", 12, "--json").stdout)
        assert (result["answered"], result["accuracy"]["measured"] > 0.5) == (12, True)
    finally:
        (folder / "policy.json").write_text(before)


def test_vllms_own_refusals_stand_and_leave_nothing_in_flight(chat, url):
    route, key = f"{url}/v1/chat/completions", {"Authorization": f"Bearer {KEY}"}
    assert httpx.post(route, json={"messages": LONG}, trust_env=False).status_code == 401
    assert httpx.post(route, content=b'{"messages": ', headers=key, trust_env=False).status_code == 400
    stream = chat("demo_long", stream=True, max_tokens=1500, extra_body={"ignore_eos": True}).parse()
    next(stream)
    assert metric(url, "tokenbudget_in_flight") == 1
    stream.close()
    wait_for(lambda: metric(url, "tokenbudget_in_flight") == 0, 5, "the count to fall")


def test_a_changed_policy_follows_the_load_without_a_restart(chat, url, folder):
    before = (folder / "policy.json").read_text()
    by_load = {"in_flight": (0, 1), "budgets_by_load": {"demo_short": (9, 3), "demo_long": (30, 6)}}
    (folder / "policy.json").write_text(Policy.read(folder / "policy.json").model_copy(update=by_load).to_json())
    try:
        assert length_of(chat("demo_long").parse().choices[0].message.reasoning) == 30
        with chat("demo_long", stream=True, max_tokens=1500, extra_body={"ignore_eos": True}).parse():
            assert length_of(chat("demo_long").parse().choices[0].message.reasoning) == 6
    finally:
        (folder / "policy.json").write_text(before)


@pytest.mark.parametrize("flags", [[], ["--header-only"]])
def test_a_replay_keeps_the_policy_and_the_report_shows_it(url, folder, cli, flags):
    done = cli(
        "replay", folder / "plan.json", "--url", url, "--requests", 40, "--output", folder / "replay.json", *flags
    )
    result = json.loads((folder / "replay.json").read_text())
    assert "Predicted" in done.stdout
    assert "held a thought" not in done.stderr and "not this plan's" not in done.stderr
    assert (result["answered"], result["over_budget"]) == (40, 0)
    assert result["accuracy"]["measured"] > 0.5
    assert 5 < result["thinking_tokens"]["measured"] <= max(result["budgets"].values())
    assert result["p95_system_time_s"]["interval"][1] > result["mean_system_time_s"]["measured"] > 0
    if flags:
        cli("report", folder / "t.csv", *OPTIONS, "--replay", folder / "replay.json", "--output", folder / "report")
        page = (folder / "report/report.html").read_text()
        assert "40 answered" in page
        assert "another plan" not in page


def test_a_probe_profiles_the_idle_server_and_refuses_a_busy_one(chat, url, folder, cli):
    done = cli("profile", "--url", url, "--max-batch", 8, "--max-seconds", 20)
    (folder / "profile.json").write_text(done.stdout)
    profile = Profile.read(folder / "profile.json")
    assert (profile.max_batch, profile.cache_tokens > 100_000, 1e-4 < profile.step_s < 0.2) == (8, True, True)
    assert "the simulated latency is off by" in done.stderr
    assert KEY not in done.stdout + done.stderr
    over = threading.Event()

    def keep_busy():
        while not over.is_set():
            chat("demo_long", max_tokens=900, extra_body={"ignore_eos": True})

    (worker := threading.Thread(target=keep_busy)).start()
    try:
        assert "needs it idle" in cli("profile", "--url", url, status=2).stderr
    finally:
        over.set()
        worker.join()


def test_the_servers_log_says_when_the_limit_is_out_of_reach(chat, folder):
    usual = (folder / "policy.json").read_text()
    try:
        (folder / "policy.json").write_text(Policy.read(folder / "policy.json").with_deadline(1e-4).to_json())
        for _ in range(21):
            chat("demo_long")
    finally:
        (folder / "policy.json").write_text(usual)
    wait_for(lambda: "out of reach even with no thinking" in (folder / "server.log").read_text(), 30, "the warning")


def test_a_broken_policy_stops_the_start_up(vllm_installed, folder, tmp_path, monkeypatch):
    (tmp_path / "broken.json").write_text("{")
    monkeypatch.setitem(os.environ, "TOKENBUDGET_POLICY", str(tmp_path / "broken.json"))
    flags = shlex.split((folder / "command").read_text())
    with pytest.raises(AssertionError), vllm_server(demo.MODEL, flags, tmp_path / "server.log"):
        pass
    assert "broken.json is not valid JSON" in (tmp_path / "server.log").read_text()


@pytest.mark.parametrize("engine", ["local-completions", "hf", "vllm"])
def test_each_back_end_measures_the_token_ids_of_the_chat_route(chat, url, request, tmp_path, engine):
    """The toy's own template shows only the contents, so Qwen3's stands in."""
    template = (Path(find_spec("trl").origin).parent / "chat_templates/qwen3.jinja").read_text()
    model = shutil.copytree(demo.MODEL, tmp_path / "model")
    (model / "chat_template.jinja").write_text(template)
    if engine == "vllm":
        thinker = request.getfixturevalue("start_vllm")(model)
    elif engine == "hf":
        thinker = load_thinker("hf", demo.model_args("hf") | {"pretrained": str(model)})
    else:
        thinker = load_thinker(engine, through_the_server(url)["model_args"] | {"tokenizer": str(model)})
    (tmp_path / "chats.jsonl").write_text("\n".join(map(json.dumps, CONVERSATIONS.values())))
    [task] = request_tasks(tmp_path / "chats.jsonl", {"default": "number"})
    ours, theirs = [], []
    for doc_id, body in zip(task.doc_ids, CONVERSATIONS.values(), strict=True):
        asked = task.request(doc_id, thinker.chat_template)
        ours.append(thinker.job(asked, task.settings({"as_served": True}), (0,), 0).unopened_prompt)
        fields = body | {"chat_template": template, "return_token_ids": True, "max_tokens": 1, "tool_choice": "none"}
        theirs.append(chat("", extra_body=fields).parse().prompt_token_ids)
    assert sorted(ours) == sorted(theirs)
