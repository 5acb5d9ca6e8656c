import pytest

from tests.support.own_questions import PUZZLES, Project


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
