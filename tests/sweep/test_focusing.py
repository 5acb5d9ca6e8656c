"""Focused sweeps, and timing, on the toy model."""

import json
import re
import shutil

import pytest
import yaml

from tests.support.engines import ROOT
from tests.support.runs import sweep_config, swept_rows
from tokenbudget import TokenBudgetError, fit, load, solve
from tokenbudget.basics.bundled import SLURM
from tokenbudget.queueing.profile import Profile
from tokenbudget.sweep import estimate, focusing
from tokenbudget.sweep.config import read_config
from tokenbudget.sweep.measuring import ShardMeasurer
from tokenbudget.sweep.progress import jobs_needed
from tokenbudget.sweep.runner import run_sweep
from tokenbudget.sweep.shards import lay_out

PROFILE = ROOT / "tests/fixtures/profile-format1.json"
# With a given profile no decision hangs on this machine's timings.
FOCUS = {"server": "batching", "profile": str(PROFILE), "arrival_rate": 1, "alpha": 3}
TASKS = ["budget_demo_short", "budget_demo_long"]
WIDE = {"tasks": TASKS, "budgets": [0, 6, 12, 24, 48, 72], "questions": 120, "gen_kwargs": {"temperature": 0.0}}


def rows_of(folder):
    return {(task, *key): row for task in TASKS for key, row in swept_rows(folder / task).items()}


@pytest.fixture
def sweep(hf_thinker, tmp_path):
    def run(folder="out", only=None, retime=False, **changes):
        config = sweep_config(hf_thinker, tmp_path / folder, **changes)
        run_sweep(config, only, hf_thinker, retime, tell=run.told.append)
        return config

    run.told = []
    return run


def test_a_focused_sweep_resumes_to_the_same_decisions_and_can_be_widened(sweep, tmp_path, monkeypatch):
    config = sweep(**WIDE, focus=FOCUS)
    told, rows = sweep.told[:], rows_of(config.output)
    assert re.match(r"Stopped after round \d+: more measuring could gain .* of J", told[-1])
    assert "demo_short: best" in told[-2]
    assert jobs_needed(config, lay_out(config)) == []
    curves = fit(config.output, 0)
    assert sum(point.trials for task in curves.tasks.values() for point in task.points) < 0.8 * 2 * 6 * 120
    plan = solve(curves, **FOCUS)
    assert 6 <= plan.budgets["demo_short"] <= 16 < 24 < plan.budgets["demo_long"]
    assert not plan.warnings
    assert "focused on another plan (alpha 3.0, not 50.0)" in str(solve(curves, **FOCUS | {"alpha": 50}).warnings)

    saves, save = iter(range(75)), ShardMeasurer.save
    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(ShardMeasurer, "save", lambda *given: (next(saves), save(*given)))
        sweep("killed", **WIDE, focus=FOCUS)
    assert "it has rounds left" in str(load(tmp_path / "killed").warnings)
    sweep("killed", **WIDE, focus=FOCUS)
    assert list(dict.fromkeys(sweep.told[len(told) :])) == told
    assert rows_of(tmp_path / "killed") == rows

    sweep(**WIDE)
    whole = rows_of(config.output)
    assert all(whole[key] == row for key, row in rows.items())
    assert (load(config.output).focus, load(config.output).warnings) == (None, ())


@pytest.mark.parametrize("limit", [{"max_tokens": 3000}, {"max_minutes": 1e-9}])
def test_a_focused_sweep_stops_at_a_limit_and_says_so(sweep, limit):
    config = sweep(**WIDE | {"tasks": TASKS[1:]}, focus=FOCUS | limit)
    assert f"{min(limit)} is reached" in sweep.told[-1]
    assert sum(shard.tokens_generated() for shard in lay_out(config)) <= limit.get("max_tokens", 0)
    if "max_tokens" in limit:
        assert "stopped at max_tokens" in str(load(config.output).warnings)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"focus": {"alhpa": 3}}, "did you mean alpha"), ({"focus": {}}, "latency_questions above 0")],
)
def test_a_focus_is_checked_before_any_work(tmp_path, change, cause):
    given = {"model_args": {"pretrained": "m"}, "tasks": TASKS, "output": "o", "latency_questions": 0}
    (tmp_path / "s.yaml").write_text(yaml.safe_dump(given | change))
    with pytest.raises(TokenBudgetError, match=cause):
        read_config(tmp_path / "s.yaml")


def test_shard_0_times_every_task_in_turn(sweep, monkeypatch):
    turns, time = [], ShardMeasurer.time
    monkeypatch.setattr(
        ShardMeasurer, "time", lambda self, *rest: (turns.append(self.shard.task.name), time(self, *rest))
    )
    options = {"tasks": TASKS, "latency_questions": 3}
    config = sweep(only=1, **options)
    assert (turns, jobs_needed(config, lay_out(config))) == ([], [0])
    sweep(only=0, **options)
    assert turns == TASKS * 3
    assert (len(load(config.output).timings), load(config.output).warnings) == (18, ())


def test_another_device_times_a_sweep_again_and_keeps_its_answers(sweep, hf_thinker, monkeypatch):
    first = hf_thinker.engine.device
    config = sweep(latency_questions=2)
    saved = {path: path.stat().st_ino for path in config.output.rglob("question-*")}
    monkeypatch.setattr(hf_thinker.engine, "device", "GPU B")
    sweep(latency_questions=2, retime=True)
    assert {path: path.stat().st_ino for path in saved} == saved
    assert [load(config.output, device=name).provenance.device for name in (None, "CPU")] == ["GPU B", first]
    monkeypatch.setattr(hf_thinker.engine, "device", "GPU C")
    sweep(latency_questions=3)
    assert load(config.output).timings["device"].tolist() == ["GPU C"] * 9


def test_a_stored_focused_sweep_opens_with_its_profile(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/fixtures/format3", tmp_path / "copy"))
    config = read_config(tmp_path / "copy/focused.yaml")
    assert focusing.current_state(config, lay_out(config)).stopped
    assert solve(fit(config.output, 0), **config.focus).options.profile.max_batch == 16


def test_the_shipped_focus_is_one_job_whose_report_is_for_it(datasets, cli):
    assert "--array=0\n" in cli("submit", SLURM / "focused.yaml", "--print").stdout
    assert read_config(SLURM / "focused.yaml").report_options == {
        "server": "batching",
        "arrival_rate": 3,
        "max_p95": 30,
        "follow_load": True,
    }


def test_the_papers_aime_shards_outlast_their_limit_on_a_small_card_only(datasets):
    """Both profiles are guesses at Qwen3-8B, from each card's memory and its bandwidth."""
    config, large = read_config(SLURM / "paper.yaml"), Profile.read(PROFILE)
    small = Profile(
        **json.loads(PROFILE.read_text()) | {"step_s": 0.0157, "context_token_s": 1.65e-7, "cache_tokens": 135_000}
    )
    shards = lay_out(config)
    hours = [estimate.shard_hours(config, shards, card, 200) for card in (large, small)]
    assert 15 < sum(hours[0]) < 35 < sum(hours[1]) < 60
    assert estimate.overruns(config, shards, hours[0]) == []
    assert "budget_aime/shard-000" in estimate.overruns(config, shards, hours[1])[0]


@pytest.mark.parametrize(
    ("limit", "hours"), [("90", 1.5), ("30:00", 0.5), ("08:30:00", 8.5), ("1-2", 26), ("1-0:30", 24.5), ("0", None)]
)
def test_slurms_time_limits(limit, hours):
    assert estimate.limit_hours(limit) == hours


def test_a_focus_times_the_answers_that_it_finds_untimed(sweep):
    grid = {"budgets": [0, 6, 12, 24], "questions": 30}
    sweep(**grid)
    found = load(sweep(**grid, latency_questions=2, focus={"arrival_rate": 0.01}).output)
    assert set(found.timings["budget"]) >= {0, 6, 12, 24} and not found.provenance.incomplete


@pytest.mark.parametrize("focus", [FOCUS, None])
def test_budgets_past_the_end_of_a_shortened_grid_leave_the_results(sweep, focus):
    small = WIDE | {"tasks": TASKS[1:], "questions": 30, "latency_questions": 1}
    assert load(sweep(**small, focus=FOCUS).output).scores["budget"].max() > 24
    config = sweep(**small | {"budgets": [0, 6, 12, 24]}, focus=focus)
    found = load(config.output)
    assert found.scores["budget"].max() == found.timings["budget"].max() == 24 and not found.provenance.incomplete
    assert jobs_needed(config, lay_out(config)) == []
