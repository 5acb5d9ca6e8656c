import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest
import yaml

from tests.support.cluster import PROGRAMS, cluster
from tests.support.engines import ROOT, wait_for
from tests.support.runs import swept_rows
from tokenbudget import demo


@pytest.fixture
def config(tmp_path):
    folder = tmp_path / """it's a "100%a" $HOME #folder"""
    folder.mkdir()
    settings = {
        "model": "hf",
        "model_args": demo.model_args("hf") | {"batch_size": 2},
        "tasks": ["budget_demo_long"],
        "budgets": [0, 12, 60],
        "questions": 60,
        "questions_per_shard": 20,
        "repeats": 1,
        "latency_questions": 2,
        "output": str(folder / "out put"),
        "slurm": {
            "gpu_type": "a100",
            "time": "10",
            "concurrency": 2,
            "cpus": 1,
            "options": ["--comment=mine", "--gres-flags=disable-binding"],
            "setup": "export OMP_NUM_THREADS=1",
        },
        "report": {"arrival_rate": 2, "alpha": 0.5, "resamples": 50},
    }
    (folder / "sweep.yaml").write_text(yaml.safe_dump(settings))
    return folder / "sweep.yaml"


def test_the_scripts_pass_shellcheck(cli, config):
    script = cli("submit", config, "--print", "--partition", "big", "--account", "lab").stdout
    assert {"--array=0-2%2", "--gres=gpu:a100:1", "--partition=big", "--account=lab", "--requeue"} <= set(
        re.findall("(?m)^#SBATCH (.*)", script)
    )
    assert list(config.parent.iterdir()) == [config]
    scripts = [*ROOT.glob("slurm/*.sbatch"), *ROOT.glob("scripts/*.sh"), ROOT / ".ci/run", "-"]
    # SC2016 notes that the $ in this test's folder name is not expanded, which is the point.
    subprocess.run(
        [Path(sys.executable).with_name("shellcheck"), "--exclude=SC2016", *scripts],
        input=script,
        text=True,
        check=True,
    )


@pytest.fixture
def slurm(require):
    require(all(map(shutil.which, PROGRAMS)) and os.geteuid() == 0, "needs root, and SLURM's and munge's daemons")
    with tempfile.TemporaryDirectory() as folder, cluster(Path(folder)) as environment:  # a socket's path must be short
        yield environment


def test_an_array_survives_a_kill_and_a_cancel_and_gives_its_report(slurm, cli, config):
    output = config.parent / "out put"

    def run(*command):
        return subprocess.run(command, env=slurm, capture_output=True, text=True, check=True).stdout

    def submit(**options):
        return cli("submit", config, env=slurm, cwd=config.parent, **options)

    def plan_when_idle():
        wait_for(lambda: not run("squeue", "--noheader"), 300, "the jobs")
        return json.loads((output / "report/plan.json").read_text())

    job = re.search(r"3 of 3 shards as job (\d+)", submit().stdout)[1]
    run("scancel", f"{job}_1")
    wait_for(lambda: list(output.glob("*/shard-002/journal/question-*")), 180, "the last shard's first answer")
    pids = [line.split()[0] for line in run("scontrol", "listpids").splitlines()[1:]]
    (victim,) = (
        each
        for each in map(psutil.Process, (int(pid) for pid in pids if psutil.pid_exists(int(pid))))
        if each.cmdline()[-2:] == ["--shard", "2"]
    )
    caches = victim.environ()
    victim.send_signal(signal.SIGKILL)
    saved = {path: path.stat().st_ino for path in output.glob("*/shard-002/journal/question-*")}
    assert len(saved) < 20
    assert "still in the queue" in submit(status=2).stderr
    assert "incomplete: demo_long has 120 of 180 answers" in plan_when_idle()["warnings"][0]
    assert "requeueing" in (output / "slurm/shard-2.log").read_text()
    assert all(path.stat().st_ino == inode for path, inode in saved.items())
    assert int(caches["VLLM_PORT"]) >= 10000
    assert not Path(caches["VLLM_CACHE_ROOT"]).parent.exists()

    assert "Submitted 1 of 3 shards" in submit().stdout
    plan = plan_when_idle()
    assert not any("incomplete" in warning for warning in plan["warnings"])
    assert (plan["options"]["arrival_rate"], len(swept_rows(output))) == (2, 180)
    assert re.findall("--comment|--gres", (output / "slurm/report.sbatch").read_text()) == ["--comment"]
    assert "3 of 3 shards are done" in cli("status", config).stdout
    assert (output / "report/report.html").stat().st_size > 10_000


def test_more_shards_than_an_array_holds_on_a_site_that_prints_notices(slurm, cli, config, tmp_path):
    (tmp_path / "bin").mkdir()
    for name in ("sbatch", "squeue"):
        wrapper = f'#!/bin/sh\necho "Notice: 3 nodes are down; see ticket 7"\nexec {shutil.which(name)} "$@"\n'
        (tmp_path / "bin" / name).write_text(wrapper)
        (tmp_path / "bin" / name).chmod(0o755)
    settings, output = yaml.safe_load(config.read_text()), config.parent / "out put"
    settings["model_args"]["token"] = "hf_secret"
    settings["slurm"] = {"options": ["--gpus-per-node=1"], "setup": 'test "$HF_TOKEN" = hf_secr""et || exit 1'}
    config.write_text(yaml.safe_dump(settings | {"questions": 5, "questions_per_shard": 1}))
    site = slurm | {"PATH": f"{tmp_path / 'bin'}:{slurm['PATH']}"}

    def ask(*command):
        return subprocess.run(command, env=slurm, capture_output=True, text=True, check=True).stdout

    ask("scontrol", "update", "PartitionName=gpu", "State=DOWN")
    done = cli("submit", config, env=site)
    first, second, report = re.search(r"(?s)as job (\d+),(\d+)\..*Job (\d+)", done.stdout).groups()
    assert "HF_TOKEN" in done.stderr
    assert f"as job {first}" in cli("submit", config, env=site, status=2).stderr.replace(second, first)
    assert re.findall(r"afterany:(\d+)", ask("scontrol", "show", "job", report)) == [first, second]
    assert "CPUs/Task=2" in ask("scontrol", "show", "job", first)  # all that this node has
    ask("scancel", f"{first}_[1-3]")
    ask("scontrol", "update", "PartitionName=gpu", "State=UP")
    wait_for(lambda: not ask("squeue", "--noheader"), 300, "the jobs")
    assert sorted(path.parts[-2] for path in output.glob("*/*/budget-0")) == ["shard-000", "shard-004"]
    assert (output / "report/report.html").exists()
    assert not [path for path in output.rglob("*") if path.is_file() and b"hf_secret" in path.read_bytes()]


def test_candidates_are_one_submission_whose_report_compares_them(slurm, cli, config):
    settings, output = yaml.safe_load(config.read_text()), config.parent / "out put"
    settings["candidates"] = {"cool": {}, "hot": {"gen_kwargs": {"temperature": 2}, "slurm": {"concurrency": None}}}
    config.write_text(yaml.safe_dump(settings | {"questions": 4}))
    assert "2 of 2 shards" in cli("submit", config, env=slurm).stdout
    assert "still in the queue" in cli("submit", config, env=slurm, status=2).stderr
    wait_for(lambda: not subprocess.check_output(["squeue", "--noheader"], env=slurm), 300, "the jobs")
    compared = json.loads((output / "report/comparison.json").read_text())["candidates"]
    assert {name: dict(each["plan"]["provenance"]["sampling"])["temperature"] for name, each in compared.items()} == {
        "cool": 0.1,
        "hot": 2,
    }
