"""From a wheel and from a git URL, each into a new environment outside the checkout."""

import json
import shutil
import subprocess
import sys
import sysconfig

import pytest
import yaml

from tests.support.engines import ROOT
from tokenbudget import fit


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def new_environment(folder):
    """Its bin and site-packages folders, and a pip that acts on it."""
    run(sys.executable, "-m", "venv", "--without-pip", folder)
    return (
        folder / "bin",
        next(folder.glob("lib/*/site-packages")),
        [sys.executable, "-m", "pip", "--python", folder / "bin/python"],
    )


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT)  # by way of the source archive
    return next(folder.glob("*.whl"))


def test_with_no_extras_planning_works_and_uninstalling_leaves_nothing(wheel, tmp_path):
    tools, packages, pip = new_environment(tmp_path / "env")
    run(*pip, "install", "--no-compile", wheel)
    assert not (packages / "torch").exists()
    assert "0.7146" in run(tools / "tokenbudget", "fit", "paper", cwd=tmp_path)
    assert "341" in run(tools / "tokenbudget", "report", "paper", "--output", "report", cwd=tmp_path)
    assert "An example" in run(tools / "tokenbudget", "solve", "paper", "--server=batching", "--profile=example")
    refusal = subprocess.run([tools / "tokenbudget", "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert (refusal.returncode, "pip install '.[hf]'" in refusal.stderr) == (2, True)
    run(*pip, "uninstall", "--yes", "tokenbudget")
    assert not [path for path in packages.rglob("*tokenbudget*") if path.suffix != ".pyc"]
    code = (
        "import lm_eval.evaluator as e, sys; print(hasattr(e.evaluate, 'guarded'), "
        "[n for n in sys.modules if 'tokenbudget' in n])"
    )
    assert run(tools / "python", "-c", code, cwd=tmp_path) == "False []\n"


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_plugin_and_the_commands_work_from_an_install(origin, wheel, tmp_path, require):
    require(origin == "wheel" or ((ROOT / ".git").exists() and shutil.which("git")), "needs a git checkout")
    tools, packages, pip = new_environment(tmp_path / "env")
    run(*pip, "install", "--no-deps", wheel if origin == "wheel" else f"git+{ROOT.as_uri()}")
    # Borrow the heavy dependencies. A folder added this way does not have its own .pth files read.
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    model = packages / "tokenbudget/demo/model"
    assert sum(path.stat().st_size for path in model.iterdir()) < 3e6
    table = run(
        *(tools / "python", "-m", "lm_eval", "--model", "hf", "--model_args", f"pretrained={model}", "--limit", 4),
        *("--tasks", "budget_demo_long", "--gen_kwargs", "thinking_budget=17", "--apply_chat_template"),
        cwd=tmp_path,
    )
    assert "17" in next(line for line in table.splitlines() if "thinking_tokens" in line)
    shipped = "from tokenbudget import profiles, serving; print(serving.BudgetMiddleware, profiles.EXAMPLE.is_file())"
    assert "BudgetMiddleware'> True" in run(tools / "python", "-c", shipped, cwd=tmp_path)
    command = [tools / "tokenbudget", "sweep", "slurm/focused.yaml"]
    refusal = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    assert f"copy it from {packages}/tokenbudget/shipped/slurm/focused.yaml" in refusal
    config = {"model_args": {"pretrained": str(model)}, "tasks": ["budget_demo_long"], "output": "out"}
    (tmp_path / "sweep.yaml").write_text(yaml.safe_dump(config))
    assert str(tools / "python") in run(tools / "tokenbudget", "submit", "sweep.yaml", "--print", cwd=tmp_path)
    if origin == "wheel":
        said = run(tools / "tokenbudget", "demo", cwd=tmp_path)
        assert said.startswith("Demo: a toy model")
        plan = json.loads((tmp_path / "tokenbudget-demo/report/plan.json").read_text())
        # The longest rows of the three tasks take 12, 27 and 54 tokens.
        short, medium, long = (plan["tasks"][f"demo_{name}"]["budget"] for name in ("short", "medium", "long"))
        assert 6 <= short <= 15 < medium <= 33 < long <= 62
        assert plan["warnings"] == []
        curves = fit(tmp_path / "tokenbudget-demo/sweep", resamples=0).tasks
        assert curves["demo_short"].b > 1.5 * curves["demo_medium"].b > 1.5**2 * curves["demo_long"].b
