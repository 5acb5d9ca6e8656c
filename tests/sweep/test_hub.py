"""A model that is loaded from the hub by its id."""

import json
import os

import httpx
import pytest
import yaml

from tests.support.runs import swept_rows

MODEL = "distilbert/distilgpt2"
TEMPLATE = "{% for message in messages %}Q: {{ message.content }}\n{% endfor %}A: <think>\n"


@pytest.fixture
def revision():
    from huggingface_hub import constants

    try:
        url = f"{constants.ENDPOINT}/{MODEL}/resolve/main/config.json"
        return httpx.head(url, timeout=30).headers["x-repo-commit"]
    except (httpx.HTTPError, KeyError):
        pytest.skip("the hub is out of reach")


@pytest.mark.engine
def test_a_model_from_the_hub_is_swept_and_resumed_under_its_revision(revision, cli, tmp_path, monkeypatch):
    from transformers import AutoTokenizer

    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", False)
    tokenizer = AutoTokenizer.from_pretrained(MODEL, cache_dir=tmp_path / "hub")
    tokenizer.chat_template = TEMPLATE
    tokenizer.save_pretrained(tmp_path / "tokenizer")
    config = {"model": "hf", "model_args": {"pretrained": MODEL, "tokenizer": "tokenizer", "device": "cpu"}}
    config |= {"tasks": ["budget_demo_short"], "questions": 2, "repeats": 1, "latency_questions": 0, "output": "out"}
    online = os.environ | {"HF_HUB_OFFLINE": "0", "HF_HUB_CACHE": str(tmp_path / "hub")}

    def swept(budgets):
        (tmp_path / "sweep.yaml").write_text(yaml.safe_dump(config | {"budgets": budgets}))
        cli("sweep", "sweep.yaml", cwd=tmp_path, env=online)
        return swept_rows(tmp_path / "out")

    before, after = swept([0, 4]), swept([0, 4, 8])
    assert (len(before), len(after)) == (4, 6)
    assert all(after[key] == row for key, row in before.items())
    recorded = [json.loads(path.read_text())["tokenbudget"] for path in (tmp_path / "out").rglob("results_*.json")]
    assert {(each["model"], each["revision"]) for each in recorded} == {(MODEL, revision)}
