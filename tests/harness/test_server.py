"""Measuring through a real `vllm serve` with the bundled model."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.engines import vllm_process
from tests.support.gateway import gateway
from tests.support.runs import demo_task, evaluate, rows_of, sweep_config, swept_rows
from tokenbudget import TokenBudgetError, demo, load
from tokenbudget.basics.errors import EngineError
from tokenbudget.harness.loading import load_thinker
from tokenbudget.sweep.journal import Journal
from tokenbudget.sweep.runner import check_context, run_sweep
from tokenbudget.sweep.shards import lay_out

KEY = "a-key-for-tests"
FLAGS = ["--served-model-name", "toy", "--api-key", KEY, "--reasoning-parser", "qwen3"]
FLAGS += ["--override-generation-config", '{"repetition_penalty": 9.0}']  # a default that must not reach us
GREEDY = {"temperature": 0.0}


@pytest.fixture(scope="module")
def start(vllm_installed, tmp_path_factory):
    with ExitStack() as stack:
        yield lambda: stack.enter_context(vllm_process(demo.MODEL, FLAGS, tmp_path_factory.mktemp("server") / "log"))


@pytest.fixture(scope="module")
def server(start):
    return start()


@pytest.fixture
def url(server, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", KEY)
    return server[0]


def arguments(url, **changes):
    return {"model": "toy", "tokenizer": str(demo.MODEL), "base_url": f"{url}/v1/completions"} | changes


@pytest.fixture
def sweep(hf_thinker, tmp_path):
    """Through the server at `url`, or with none in this process."""

    def run(url=None, folder="served", model_args=(), **changes):
        changes = {"gen_kwargs": GREEDY} | changes
        if url is None:
            run_sweep(sweep_config(hf_thinker, tmp_path / (folder := "here"), **changes), thinker=hf_thinker)
        else:
            changes |= {"model": "local-completions", "model_args": arguments(url, **dict(model_args))}
            run_sweep(sweep_config(hf_thinker, tmp_path / folder, **changes))
        units = {path.name: path.read_text().splitlines()[1] for path in (tmp_path / folder).rglob("question-*")}
        return {key: row | {"latency_s": None} for key, row in swept_rows(tmp_path / folder).items()}, units

    return run


@pytest.mark.parametrize("options", [{}, {"budget_mode": "cap"}, {"wait_text": "", "frequency_penalty": 2}])
def test_a_sweep_has_the_tokens_of_one_in_this_process(sweep, url, tmp_path, options):
    grid = {"budgets": [0, 1, 9, 70], "gen_kwargs": GREEDY | options, "latency_questions": 1}
    assert sweep(url, **grid) == sweep(**grid)
    found = load(tmp_path / "served")
    assert (len(found.timings), found.provenance.demo, found.provenance.model) == (4, True, "toy")
    assert not [warning for warning in found.warnings if "inexact" not in warning]
    assert not [path for path in tmp_path.rglob("*.json*") if KEY in path.read_text()]


def test_the_lm_eval_command_needs_no_torch(url, tmp_path):
    (packages := tmp_path / "site-packages").mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not entry.name.startswith(("torch", "vllm", "accelerate")):
            (packages / entry.name).symlink_to(entry)
    code = f"import site; site.addsitedir({str(packages)!r}); import lm_eval.__main__ as main; main.cli_evaluate()"
    command = [sys.executable, "-S", "-c", code, "--model", "local-completions", "--tasks", "budget_demo_long"]
    command += [
        "--model_args",
        f"model=toy,base_url={url}/v1/completions",
        "--limit",
        "8",
    ]  # an alias, and no tokenizer
    command += ["--gen_kwargs", "thinking_budget=60,latency_questions=1", "--apply_chat_template"]
    done = subprocess.run([*command, "--output_path", tmp_path / "out"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (scores,) = load(tmp_path / "out").scores.to_dict("records")
    assert (scores["thinking_tokens"], scores["trials"], scores["correct"] > 6) == (60, 8, True)


def test_sampled_prompts_may_outnumber_one_steps_tokens(url, task_manager):
    thinker = load_thinker("local-completions", arguments(url))
    task = demo_task(doc_to_text="{{id}}{{'z' * 300}}{{question}}")
    rows = rows_of(evaluate(thinker, task_manager, task, 32, thinking_budget=2, max_gen_toks=2, latency_questions=0))
    assert [row["thinking_tokens"] for row in rows] == [2] * 32


def test_a_dry_run_asks_the_server_for_its_context(url, hf_thinker, tmp_path):
    config = sweep_config(hf_thinker, tmp_path, model="local-completions", model_args=arguments(url))
    assert check_context(config, lay_out(config))[1] == 2048


def test_passing_errors_change_no_token_and_concurrency_is_bounded(sweep, url):
    streams, open_streams, at_once = itertools.count(1), set(), []

    def change(path, body):
        if body.get("stream"):
            body["user"] = str(number := next(streams))
            return {2: 503, 5: 429}.get(number)
        return None

    def relay(body, lines):
        open_streams.add(user := body.get("user"))
        at_once.append(len(open_streams - {None}))
        for line in itertools.islice(lines, 2) if user in ("1", "7") else lines:
            if user in ("1", "7") or '"finish_reason":"' in line:
                open_streams.discard(user)
            yield line

    with gateway(url, change=change, relay=relay) as flaky:
        assert sweep(flaky, model_args={"num_concurrent": 3}) == sweep()
    assert 1 < max(at_once) <= 3


def test_a_line_that_is_cut_short_is_asked_for_again(sweep, url):
    streams = itertools.count()

    def relay(body, lines):
        is_broken = body.get("stream") and next(streams) in (0, 3)
        return (line[:40] if is_broken and '"finish_reason":"' in line else line for line in lines)

    with gateway(url, relay=relay) as flaky:
        assert sweep(flaky) == sweep()


def test_keep_alive_comments_do_not_put_off_the_timeout(sweep, url):
    def relay(body, lines):
        if not body.get("stream"):
            yield from lines
            return
        for _ in range(600):
            time.sleep(0.1)
            yield ": keep-alive\n"

    with gateway(url, relay=relay) as stalled, pytest.raises(EngineError, match="it timed out"):
        sweep(stalled, questions=1, model_args={"timeout": 5, "max_retries": 0})


@pytest.mark.parametrize("change", ["another path", "the same path"])
def test_a_server_that_comes_back_with_other_weights_is_noticed(sweep, url, tmp_path, change):
    first, second = (shutil.copytree(demo.MODEL, tmp_path / name / "final") for name in ("a", "b"))

    def relay(body, lines):
        is_later, root = len(list(tmp_path.rglob("question-*"))) >= 2, first
        if is_later and change == "another path":
            root = second
        elif is_later:
            (first / "model.safetensors").write_bytes(b"other weights")
        return (line.replace(str(demo.MODEL), str(root)) for line in lines)

    with gateway(url, relay=relay) as restarted, pytest.raises(EngineError, match="began this run with"):
        sweep(restarted)
    assert len(list(tmp_path.rglob("question-*"))) == 2


def test_a_timing_that_an_error_fell_into_is_taken_again(sweep, url, tmp_path):
    salts = []

    def change(path, body):
        salts.extend([body["cache_salt"]] if "cache_salt" in body else [])
        return 503 if "cache_salt" in body and len(salts) == 2 else None  # the first is the warm-up

    with gateway(url, change=change) as flaky:
        sweep(flaky, budgets=[0], questions=1, latency_questions=1)
    assert (len(salts), len(set(salts)), len(load(tmp_path / "served").timings)) == (4, 3, 1)


def test_timing_on_a_busy_or_silent_server_says_so(sweep, url, tmp_path):
    other, grid = load_thinker("local-completions", arguments(url)), {"questions": 1, "latency_questions": 1}

    def other_work(path, body):
        if "cache_salt" in body:
            other.engine.ask("+a1?", 30)

    with gateway(url, change=other_work) as busy:
        sweep(busy, "busy", **grid)
    assert "3 of 3 latencies were timed while the server worked for others" in load(tmp_path / "busy").warnings[0]
    with gateway(url, change=lambda path, body: 404 if path == "/metrics" else None) as silent:
        sweep(silent, "silent", **grid)
    assert "metrics could not be read" in load(tmp_path / "silent").warnings[0]


@pytest.mark.parametrize(
    ("forced", "cause"),
    [
        ({"return_token_ids": False}, "does not return token ids"),
        ({"thinking_token_budget": 20}, "caps thoughts itself"),
    ],
)
def test_a_server_that_would_not_keep_the_rule_is_refused(sweep, url, tmp_path, forced, cause):
    with (
        gateway(url, change=lambda path, body: body.update(forced) if body else None) as other,
        pytest.raises(TokenBudgetError, match=cause),
    ):
        sweep(other)
    assert not list(tmp_path.rglob("question-*"))


def test_a_server_with_speculative_decoding_and_an_alias_is_measured(sweep, url):
    """Such a server refuses logit_bias."""
    with gateway(url, change=lambda path, body: 400 if "logit_bias" in body else None) as other:
        assert sweep(other, model_args={"tokenizer": None}, as_served=True) == sweep(as_served=True)


def test_another_tokenizer_model_or_key_is_refused(url, smollm2, monkeypatch):
    for changes, cause in (({"tokenizer": str(smollm2)}, "tokenizer .* differs"), ({"model": "tox"}, "mean toy")):
        with pytest.raises(TokenBudgetError, match=cause):
            load_thinker("local-completions", arguments(url, **changes))
    monkeypatch.setenv("OPENAI_API_KEY", "another")
    with pytest.raises(TokenBudgetError, match=r"401.*OPENAI_API_KEY"):
        load_thinker("local-completions", arguments(url))


def test_a_sweep_resumes_at_another_url_after_the_server_is_killed(sweep, url, server, start, tmp_path, monkeypatch):
    """The last test of this module, since it ends the server."""
    options = {"questions": 12, "model_args": {"num_concurrent": 2, "max_retries": 1}}
    save_unit = Journal.save_unit

    def save_and_kill(*unit):
        save_unit(*unit)
        if len(list(tmp_path.rglob("question-*"))) == 3:
            os.killpg(server[1].pid, signal.SIGKILL)

    with monkeypatch.context() as patch, pytest.raises(EngineError, match="failed 2 times"):
        patch.setattr(Journal, "save_unit", save_and_kill)
        sweep(url, **options)
    saved = {path: path.stat().st_ino for path in tmp_path.rglob("question-*")}
    assert 3 <= len(saved) < 12
    assert sweep(start()[0], **options) == sweep(questions=12)
    assert all(path.stat().st_ino == inode for path, inode in saved.items())
