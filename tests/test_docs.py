"""Blocks marked sh or python run as written. Those marked console need a GPU, a cluster or the hub, and are parsed."""

import os
import re
import shlex
import sys
from pathlib import Path

import pytest
import typer

from tests.support.engines import ROOT, free_port, process_group
from tokenbudget.cli import app

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)(?: (\S+))?\n(.*?)^```$", page.read_text())


def pages_with(*kinds):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if any(block[0] in kinds for block in blocks(page))], ids=lambda page: page.name
    )


@pytest.mark.engine
@pages_with("sh", "python")
def test_the_examples_run(page, tmp_path, request):
    """A page's blocks run in one shell, as a reader's would."""
    if page.name == "tutorial.md":
        request.getfixturevalue("vllm_installed")
    (tmp_path / "tokenbudget").symlink_to(ROOT / "tokenbudget")
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "HF_HOME": str(tmp_path),
        "PYTHONSAFEPATH": "1",
        "no_proxy": "127.0.0.1",
    }
    port, script = str(free_port()), []
    for kind, file, text in blocks(page):
        text = re.sub(r"(?<=127\.0\.0\.1:)8000|(?<=--port )8000", port, text)
        if file:
            (tmp_path / file).parent.mkdir(exist_ok=True)
            (tmp_path / file).write_text(text)
        elif kind in ("sh", "python"):
            script.append(text if kind == "sh" else f"python -c {shlex.quote(text)}")
    command = ["bash", "-e", "-x", "-o", "pipefail", "-c", "\n".join(script)]
    with (
        (tmp_path / "said").open("w") as said,
        process_group(command, cwd=tmp_path, env=environment, stdout=said, stderr=said) as shell,
    ):
        status, output = shell.wait(900), (tmp_path / "said").read_text()
    assert status == 0, output[-4000:]


def test_the_other_commands_parse():
    commands = typer.main.get_command(app).commands
    lines = [
        line
        for page in PAGES
        for kind, _, text in blocks(page)
        if kind == "console"
        for line in text.replace("\\\n", " ").splitlines()
    ]
    ours = [shlex.split(line.partition(">")[0], comments=True) for line in lines if line.startswith("tokenbudget ")]
    assert {name for _, name, *arguments in ours if commands[name].make_context(name, arguments)} >= {
        "sweep",
        "submit",
        "replay",
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (name or page.name)
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], (
                name,
                anchor,
            )
