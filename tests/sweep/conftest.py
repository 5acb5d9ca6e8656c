import shutil

import pytest

from tests.support.engines import FIXTURES_DEVICE, ROOT
from tests.support.own_questions import PUZZLES, Project
from tokenbudget import demo
from tokenbudget.sweep.config import read_config


@pytest.fixture
def project(hf_thinker, tmp_path):
    made = Project(tmp_path / "project", hf_thinker)
    made.write(PUZZLES[:20])
    return made


@pytest.fixture
def requests(hf_thinker, monkeypatch):
    seen, submit = [], hf_thinker.engine.submit
    monkeypatch.setattr(hf_thinker.engine, "submit", lambda key, request: (seen.append(request), submit(key, request)))
    return seen


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """The configuration of a stored sweep, in a copy of its folder that has the model too."""

    def copy(number=1, **changes):
        monkeypatch.chdir(shutil.copytree(ROOT / f"tests/fixtures/format{number}", tmp_path / "copy"))
        shutil.copytree(demo.MODEL, "model")
        monkeypatch.setattr("tokenbudget.engines.hf_engine.cpu_name", lambda: FIXTURES_DEVICE)
        return read_config(tmp_path / "copy/sweep.yaml").model_copy(update=changes)

    return copy
