"""The committed results of SmolLM3-3B. They cannot be made again in CI, so every later version must read them."""

import json
import re

import pandas as pd
import pytest

from tests.support.engines import ROOT
from tokenbudget import load
from tokenbudget.planning import Plan
from tokenbudget.sweep.candidates import read_sweeps
from tokenbudget.sweep.config import read_config

FOLDER = "results/smollm3-3b"
PAGE = (ROOT / "docs/real-model.md").read_text()
NAMES = {"gsm8k": "GSM8K", "arc_challenge": "ARC-Challenge", "bbh": "BBH", "cruxeval": "CRUXEval"}


def test_they_are_whole_and_are_what_the_configuration_and_the_docs_say():
    config, found = read_config(ROOT / FOLDER / "sweep.yaml"), load(ROOT / FOLDER)
    provenance = found.provenance
    assert (found.warnings, provenance.model, provenance.demo) == ((), config.model_args["pretrained"], False)
    for task, name in NAMES.items():
        by_budget = found.scores.query("task == @task").groupby("budget")
        grid = config.budgets.get(task, config.budgets["default"])
        assert by_budget["question"].nunique().to_dict() == dict.fromkeys(grid, config.questions)
        assert sorted(found.timings.query("task == @task")["budget"]) == list(grid)
        assert f"| {name} | {' | '.join(f'{right:.0f}' for right in by_budget['correct'].sum())} |" in PAGE


def test_the_docs_command_gives_the_curves_and_the_budgets(cli, tmp_path):
    cli("report", FOLDER, "--arrival-rate", 0.001, "--alpha", 1000, "--output", tmp_path, cwd=ROOT)
    plan = Plan.read(tmp_path / "plan.json")
    stated = re.search(r"ℓ\* is (\d+) tokens for GSM8K", PAGE)
    assert (plan.budgets.keys(), plan.budgets["gsm8k"]) == (NAMES.keys(), pytest.approx(int(stated[1]), rel=0.1))
    assert "SmolLM3-3B" in (tmp_path / "report.html").read_text() and (tmp_path / "figures/accuracy.svg").exists()


def test_their_rows_hold_no_text():
    paths = list((ROOT / FOLDER).rglob("samples_*"))
    rows = [json.loads(line) for path in paths for line in path.read_text().splitlines()]
    assert {key for row in rows for key, value in row.items() if not isinstance(value, int | float)} == {
        "question_key",
        "filter",
    }


CLOSES = "results/smollm3-3b-closes"


def test_the_closes_are_whole_hold_no_text_and_are_what_the_docs_say():
    sweeps = read_sweeps(ROOT / CLOSES / "sweep.yaml").sweeps
    assert sweeps.keys() == {"default-close", "phrase", "thinking-off"}
    for name, config in sweeps.items():
        paths = (ROOT / CLOSES / name).rglob("samples_*")
        rows = pd.DataFrame(json.loads(line) for path in paths for line in path.read_text().splitlines())
        assert {key for key in rows if rows[key].map(type).eq(str).any()} == {"question_key", "filter"}
        assert load(ROOT / CLOSES / name).provenance.incomplete == ()
        for budget, own in rows.groupby("budget"):
            right, broken = (f"{own[key].sum():.0f} ({own[key].mean():.0%})" for key in ("acc", "broken_close"))
            tokens = (own["thinking_tokens"] + own["answer_tokens"]).mean()
            assert len(own) == config.questions and f"| {budget} | {right} | {tokens:.0f} | {broken} |" in PAGE


def test_so_few_questions_cannot_tell_the_closes_apart(cli):
    goal = "--arrival-rate", 0.001, "--max-latency", 100
    said = cli("compare", CLOSES, "--basis", "measured", *goal, cwd=ROOT).stdout
    assert re.search(r"cannot tell the best apart from \S+ or \S+", said) and "extrapolation" not in said


def test_a_lead_that_rests_on_an_extrapolation_is_called_so_and_is_not_sure(cli):
    goal = "--server", "batching", "--profile", "example", "--arrival-rate", 1, "--max-latency", 10
    said = cli("compare", CLOSES, *goal, cwd=ROOT).stdout
    assert re.search(r"phrase.*is an extrapolation.*apart from default-close or thinking-off", said)
