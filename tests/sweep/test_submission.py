"""What `submit` checks and writes. tests/sweep/test_slurm.py runs it on a real SLURM."""

import re
import shlex
from pathlib import Path

import pytest
import yaml
from typer.main import get_command

from tokenbudget import TokenBudgetError, demo
from tokenbudget.cli import app
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.report_options import as_flags, check_report_options
from tokenbudget.sweep.shards import lay_out
from tokenbudget.sweep.slurm import Submission

SETTINGS = {"model_args": {"pretrained": str(demo.MODEL)}, "tasks": ["budget_demo_long", "budget_demo_short"]}
SETTINGS |= {"budgets": [0, 6, 24], "questions": 2}


@pytest.fixture(autouse=True)
def no_slurm(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))


def directives(script):
    return re.findall("(?m)^#SBATCH (.*)", script)


def scripts(shards=(0,), options=(), **model_args):
    config = Config(
        **SETTINGS | {"model_args": {"pretrained": "m", **model_args}}, output="o", slurm={"options": options}
    )
    return Submission(config, shards).array_scripts(Path("c.yaml"))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ([], ["--gres=gpu:4", "--cpus-per-task=16"]),
        (["--gpus-per-node=a100:4"], ["--cpus-per-task=16", "--gpus-per-node=a100:4"]),
        (["--gpus 4", "--cpus-per-gpu=2"], ["--gpus 4", "--cpus-per-gpu=2"]),
        (["--gres=gpu:h100:4"], ["--cpus-per-task=16", "--gres=gpu:h100:4"]),
        (["--gres=tmp:10G"], ["--gres=gpu:4,tmp:10G", "--cpus-per-task=16"]),
    ],
)
def test_gpus_and_cpus_are_asked_for_once(options, expected):
    (script,) = scripts(options=options, tensor_parallel_size=2, pipeline_parallel_size=2)
    assert [line.replace('"', "") for line in directives(script) if re.search("gres|[cg]pus", line)] == expected


def test_too_few_gpus_are_refused():
    with pytest.raises(TokenBudgetError, match="ask for 1 GPUs, and model_args need 2"):
        scripts(options=["--gpus-per-node=1"], tensor_parallel_size=2)


def test_options_that_undo_other_settings_are_warned_of():
    slurm = {"gpu_type": "a100", "options": ["--gpus-per-node=1", "--export=NONE"], "setup": "export HF_TOKEN=hf_x"}
    config = Config(**SETTINGS | {"model_args": {"pretrained": "m", "hf_token": "hf_x"}}, output="o", slurm=slurm)
    said = " ".join(Submission(config, [0]).warnings())
    assert all(part in said for part in ("gpu_type is not used", "does not reach the jobs", "others may read"))


def test_1200_shards_make_two_arrays():
    first, second = scripts(range(1200))
    assert ("--array=0-1000" in directives(first), "--array=0-198" in directives(second)) == (True, True)
    assert "c.yaml 1001\n" in second


def test_the_report_follows_the_array_to_its_cluster(tmp_path):
    """SLURM itself needs a database for --clusters, so these two stand in, and print what its manual says."""
    (tmp_path / "sbatch").write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/calls\necho "41;west"\n')
    queue = f'case "$*" in *--clusters=east,west*) test -e {tmp_path}/calls && echo 41;; esac'
    (tmp_path / "squeue").write_text(f'#!/bin/sh\necho "CLUSTER: west"\n{queue}\nexit 0\n')
    for name in ("sbatch", "squeue"):
        (tmp_path / name).chmod(0o755)
    submission = Submission(Config(**SETTINGS, output=tmp_path / "o", slurm={"options": ["--clusters=east,west"]}), [0])
    assert submission.submit() == ("41", "41")
    assert {"--clusters=west", "--dependency=afterany:41"} <= set(
        (tmp_path / "calls").read_text().split("\n")[1].split()
    )
    with pytest.raises(TokenBudgetError, match="scancel --clusters=east,west 41"):
        submission.submit()


def test_lists_and_mappings_reach_the_report_whole():
    options = {"log": ["a", "b"], "where": {"arm": "x,y", "zone": 2}, "mix": {"a": 1, "b": 2}, "follow_load": True}
    command = get_command(app).commands["report"]
    read = command.make_context("report", ["source", "--output=o", *as_flags(options)]).params
    assert [list(read["log"]), list(read["where"]), read["mix"], read["follow_load"]] == [
        ["a", "b"],
        ["arm=x,y", "zone=2"],
        "a=1,b=2",
        True,
    ]


@pytest.mark.parametrize(
    ("report", "cause"),
    [
        ({"mix": {"demo_lng": 1}}, "mix: no task 'demo_lng'"),
        ({"mix": "demo_long=0"}, "no task a positive weight"),
        ({"mix": "demo_long=1", "vary": "demo_short"}, "vary: no task"),
        ({"mix": "demo_long=1,demo_short=0", "vary": "demo_short"}, "vary: no task"),
        ({"metric": "exact_match"}, "no task has the metric"),
        ({"device": ["a", "b"]}, "one line of text"),
        ({"resamples": 3}, "40 to"),
        ({"where": "arm"}, "a mapping"),
        ({"alhpa": 3}, "alhpa"),
    ],
)
def test_what_the_report_would_refuse_is_refused_now(report, cause, tmp_path):
    config = Config(**SETTINGS, output=tmp_path / "o", report=report)
    with pytest.raises(TokenBudgetError, match=cause):
        check_report_options(config, lay_out(config))


def test_a_dry_run_checks_and_shows_everything(hf_thinker, cli, tmp_path):
    def write(**changes):
        settings = SETTINGS | {"model": "hf", "output": str(tmp_path / "o"), "report": {"log": ["a", "b"]}} | changes
        (tmp_path / "sweep.yaml").write_text(yaml.safe_dump(settings))
        return tmp_path / "sweep.yaml"

    done = cli("submit", write(), "--dry-run")
    assert "--array=0-1" in directives(done.stdout) and "GPU hours" in done.stderr and "a does not exist" in done.stderr
    assert shlex.split(re.search("(?m)^set -- .*", done.stderr)[0])[-2:] == ["--log=a", "--log=b"]
    assert "context" in cli("submit", write(budgets=[0, 100_000]), "--dry-run", status=2).stderr
    assert "no task 'typo'" in cli("sweep", write(report={"mix": "typo=1"}), "--dry-run", status=2).stderr
    assert not (tmp_path / "o").exists()


@pytest.mark.parametrize(
    ("settings", "report", "warns"),
    [
        ({"model": "hf"}, {}, True),
        ({"model": "vllm", "latency_questions": 0}, {}, True),
        ({"model": "vllm", "latency_questions": 1}, {}, False),
        ({"model": "hf"}, {"profile": "example"}, False),
    ],
)
def test_a_report_that_will_lack_a_profile_is_warned_of(settings, report, warns, tmp_path):
    config = Config(**SETTINGS | settings, output=tmp_path / "o", report={"server": "batching"} | report)
    assert any("needs a profile" in each for each in check_report_options(config, lay_out(config))) == warns
