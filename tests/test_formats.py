"""What a release stored must open in every later one. Never regenerate these fixtures; add new ones beside them.

The folders count formats of the plan. Version 0.1 (38e389a) wrote format1. Version 0.2 (4e2a7c8) wrote format3, with
the policy in format2. Version 0.3 (c003e93) wrote format8, with the policy in format6. Version 0.4
(8b9abd9) wrote format9, and version 0.5 format10.
"""

import json
import shutil
from pathlib import Path

import pytest

from tests.serving.test_middleware import Server
from tests.support.engines import FIXTURES_DEVICE, ROOT
from tests.support.runs import kept_as_they_were, swept_rows
from tokenbudget import TokenBudgetError, fit, load, simulate
from tokenbudget.comparing import Ranking
from tokenbudget.planning import Plan, Policy
from tokenbudget.replay.result import Replay
from tokenbudget.sweep.candidates import read_sweeps
from tokenbudget.sweep.config import read_config
from tokenbudget.sweep.runner import run_sweep
from tokenbudget.sweep.shards import lay_out

FIXTURES = ROOT / "tests/fixtures"
FORMAT_1 = FIXTURES / "format1"


@pytest.mark.parametrize(("model", "name"), [(Plan, "plan"), (Policy, "policy"), (Replay, "replay")])
def test_stored_results_open_whole_and_later_formats_are_refused(model, name, tmp_path):
    versions = sorted(FIXTURES.glob(f"format*/{name}.json"))
    assert len(versions) == model.model_fields["format"].default
    for path in versions:
        stored = json.loads(path.read_text())
        assert model.read(path).model_dump(mode="json", exclude_unset=True) == stored
    (tmp_path / "later.json").write_text(json.dumps(stored | {"format": 99}))
    with pytest.raises(TokenBudgetError, match="Upgrade"):
        model.read(tmp_path / "later.json")


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format*/policy.json")), ids=lambda path: path.parent.name)
def test_the_middleware_runs_each_stored_policy(path):
    for task, fields in json.loads(path.read_text())["tasks"].items():
        by_load = json.loads(path.read_text()).get("budgets_by_load")
        expected = by_load[task][0] if by_load else fields["thinking_token_budget"]
        assert Server(path).given({"messages": []}, task)["thinking_token_budget"] == expected


def test_a_stored_shared_copy_opens():
    assert load(FIXTURES / "format10/shared").scores.equals(load(FIXTURES / "format10/sweep").scores)


def test_stored_candidates_and_their_comparison_open(cli, monkeypatch):
    monkeypatch.chdir(FIXTURES / "format10")
    stored = json.loads(Path("comparison.json").read_text())
    assert Ranking.read("comparison.json").model_dump(mode="json", exclude_unset=True) == stored
    again = json.loads(cli("compare", "candidates", "--arrival-rate", 1, "--max-budget", 9, "--json").stdout)
    assert (
        again["candidates"].keys() == stored["candidates"].keys() == read_sweeps(Path("candidates.yaml")).sweeps.keys()
    )


def test_a_stored_plan_simulates():
    plan = Plan.read(FORMAT_1 / "plan.json")
    assert simulate(plan).mean_system_time_s == pytest.approx(plan.mean_system_time_s, rel=0.05)


def test_harness_outputs_open():
    found = load(FORMAT_1 / "lm_eval")
    assert (found.scores["budget"].tolist(), len(found.timings), found.warnings) == ([6, 6], 2, ())
    assert [
        (point.budget, point.trials, point.timings) for point in fit(FORMAT_1 / "sweep").tasks["demo_short"].points
    ] == [(0, 2, 1), (3, 2, 1), (9, 2, 1)]


def test_a_stored_sweep_resumes(hf_thinker, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FORMAT_1, tmp_path / "copy"))
    monkeypatch.setattr(hf_thinker.engine, "device", FIXTURES_DEVICE)
    config = read_config(FORMAT_1 / "sweep.yaml")
    assert not any(shard.missing() for shard in lay_out(config))
    before = swept_rows(config.output)
    run_sweep(config.model_copy(update={"budgets": {"default": (0, 3, 9, 20)}}), thinker=hf_thinker)
    after = swept_rows(config.output)
    assert (len(before), len(after)) == (6, 8)
    assert kept_as_they_were(before, after)
