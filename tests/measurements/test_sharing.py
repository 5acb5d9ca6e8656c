"""`tokenbudget share`: a copy with the same numbers, and with no text of a dataset or of the model."""

import json
import shutil

import pytest
from pandas.testing import assert_frame_equal

from tests.measurements.test_harness import foreign
from tests.support.engines import ROOT
from tests.support.own_questions import PUZZLES, TASK, Project
from tests.support.runs import swept_rows
from tokenbudget import TokenBudgetError, grading, load
from tokenbudget.measurements.sharing import share

FIXTURES = ROOT / "tests/fixtures"


def text_in(folder):
    return "".join(path.read_text() for path in folder.rglob("*") if path.is_file())


def check_same_numbers(source, copy):
    original, shared = load(source), load(copy)
    assert_frame_equal(original.scores, shared.scores)
    assert_frame_equal(original.timings, shared.timings)
    assert (original.profile, original.focus) == (shared.profile, shared.focus)
    assert [each.replace(str(source), str(copy)) for each in original.warnings] == list(shared.warnings)
    assert (original.provenance.label, original.provenance.sampling) == (
        shared.provenance.label,
        shared.provenance.sampling,
    )


@pytest.mark.parametrize(
    "source",
    sorted(path for kind in ("sweep", "focused", "lm_eval") for path in FIXTURES.glob(f"format*/{kind}")),
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
def test_a_copy_of_each_format_gives_the_same_numbers(source, tmp_path):
    share(source, tmp_path)
    check_same_numbers(source, tmp_path)
    assert "?" not in text_in(tmp_path) and "Answer: " not in text_in(tmp_path).replace("Answer: \\\\boxed", "")


def test_a_copy_holds_keys_and_the_graders_version_and_no_text(hf_thinker, tmp_path, cli):
    project = Project(tmp_path / "project", hf_thinker)
    project.write([(question, "31415") for question, _ in PUZZLES[:12]], TASK + "description: A secret.\n")
    project.sweep(only=0, latency_questions=1)
    source, copy = project.folder / "out", tmp_path / "copy"
    for path in source.rglob("budget-*/*"):  # as if a later lm-eval had more fields
        path.write_text(
            path.read_text()
            .replace('"filter"', '"new": "secret", "filter"')
            .replace('"date"', '"new": "secret", "date"')
        )
    assert "incomplete" in cli("share", source, "--output", copy).stderr
    check_same_numbers(source, copy)
    rows, text = swept_rows(source).values(), text_in(copy)
    private = {"secret", '"31415"', str(project.folder), *(row["doc"]["question"] for row in rows)}
    private |= {row[key] for row in rows for key in ("thought", "target_hash")} - {""}
    assert [each for each in private if each in text] == []
    assert all(row["question_key"] in text for row in rows) and f'"grader_version": {grading.VERSION}' in text
    assert len(load(source, copy).scores) == len(rows)
    with pytest.raises(TokenBudgetError, match="is a shared copy"):
        project.sweep("../copy")


def test_a_copy_of_another_tools_run_keeps_its_conditions_and_no_key(tmp_path):
    for name, more in (("a", "api_key=hush,a_new_key=hush"), ("b", "load_in_4bit=True")):
        (tmp_path / name).mkdir()
        foreign(
            tmp_path / name, None, config={"model_args": f"pretrained=m,{more}", "gen_kwargs": "max_tokens_thinking=5"}
        )
        share(tmp_path / name, tmp_path / "copies" / name)
        check_same_numbers(tmp_path / name, tmp_path / "copies" / name)
    assert "hush" not in text_in(tmp_path / "copies")
    with pytest.raises(TokenBudgetError, match="different load_in_4bit"):
        load(tmp_path / "copies")


def test_a_copy_replaces_an_earlier_copy_and_nothing_else(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for number in (9, 4):
        share(FIXTURES / f"format{number}/sweep", tmp_path)
    check_same_numbers(FIXTURES / "format4/sweep", tmp_path)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    sweep = shutil.copytree(FIXTURES / "format3/sweep", tmp_path / "mine")
    for source, output, cause in (
        (FIXTURES / "format4/sweep", sweep, "would be lost"),
        (sweep, tmp_path.parent, "would be lost"),
        (sweep, sweep / "copy", "is within"),
        (sweep / "budget_demo_short", tmp_path / "part", "Name the whole"),
        (tmp_path / "notes.txt", tmp_path / "new", "is not a folder"),
    ):
        with pytest.raises(TokenBudgetError, match=cause):
            share(source, output)
    assert text_in(sweep) and "shared" not in json.loads((sweep / "sweep.json").read_text())


def test_a_sweep_without_its_manifest_is_not_shared(hf_thinker, tmp_path):
    project = Project(tmp_path / "project", hf_thinker)
    project.write(PUZZLES[:2])
    project.sweep()
    (project.folder / "out/sweep.json").unlink()
    with pytest.raises(TokenBudgetError, match=r"is missing, .* Restore the file"):
        share(project.folder / "out", tmp_path / "copy")
