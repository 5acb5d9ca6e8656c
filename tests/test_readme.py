"""The README's path from a GPU to a budgeted reply, as written, with the toy model in Qwen3's place."""

import json
import os
import shlex

import httpx
import yaml

from tests.support.engines import FEWER_PROCESSES, ROOT, VLLM_ARGS, vllm_server
from tests.support.readme import readme_command
from tokenbudget import demo


def test_the_readmes_steps_end_in_a_budgeted_reply(vllm_installed, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sweep = readme_command("tokenbudget sweep")
    config = yaml.safe_load((ROOT / sweep[-1]).read_text())
    config["model_args"] = {"pretrained": str(demo.MODEL), "max_num_seqs": 16} | VLLM_ARGS
    config |= {"tasks": ["demo_short", "demo_long"], "budgets": [0, 6, 24, 48], "questions": 30, "repeats": 1}
    (tmp_path / "slurm").mkdir()
    (tmp_path / sweep[-1]).write_text(yaml.safe_dump(config | {"latency_questions": 1, "profile_seconds": 15}))
    cli(*sweep[1:], env=os.environ | FEWER_PROCESSES)

    printed = shlex.split(cli(*readme_command(f"tokenbudget report {config['output']}")[1:]).stdout.splitlines()[-1])
    policy = json.loads((tmp_path / "report/policy.json").read_text())
    assert policy["notes"] == []

    written = readme_command("TOKENBUDGET_POLICY=")
    assert set(written) <= set(printed)
    for setting in written[: written.index("vllm")]:
        monkeypatch.setitem(os.environ, *setting.split("="))
    model, *flags = printed[printed.index("serve") + 1 :]
    with vllm_server(model, [*flags, "--root-path", "/"], tmp_path / "server.log") as url:
        question = {
            "model": f"{model}:demo_long",
            "messages": [{"role": "user", "content": "+a1b2c3d4e0f1g2h3i4j0k1l2m3n4o0p1q2r3?"}],
        }
        reply = httpx.post(f"{url}/v1/chat/completions", json=question, trust_env=False, timeout=120)
    message = reply.json()["choices"][0]["message"]
    assert reply.headers["X-Task"] == "demo_long"
    # The toy needs 54 tokens for this row, which is more than any budget that was measured.
    thought, budget = message["reasoning"].removesuffix("\n"), int(reply.headers["X-Thinking-Budget"])
    assert 6 <= len(thought) == budget <= 49 and reply.headers["X-Thought-Closed-By"] == "budget"
    assert "Answer:" in message["content"]
