import json

from tests.support.engines import ROOT
from tests.support.own_questions import PUZZLES, Project
from tests.support.runs import swept_rows


def test_rows_hold_what_was_read_and_the_command_shows_it(hf_thinker, cli, tmp_path):
    project = Project(tmp_path, hf_thinker)
    project.write([*PUZZLES[:3], (PUZZLES[3][0], "7")])
    project.sweep()
    runs, swept = project.lm_eval("runs", thinking_budget=24), swept_rows(tmp_path / "out")
    assert [row["answer"] for row in runs] == [swept[row["doc_id"], 24, 0]["answer"] for row in runs]
    (wrong,) = (row for row in runs if not row["acc"])
    assert wrong["answer"] == str(PUZZLES[3][1])
    for folder in ("out", "runs"):
        listed = cli("answers", tmp_path / folder).stdout
        assert listed.splitlines()[1].split()[:5] == [str(wrong["doc_id"]), "0", "0", "7", wrong["answer"]]
        assert "own at budget 24: 1 of 4 rows are wrong, and in 0 of those" in listed
    shown = cli("answers", tmp_path / "out", "--question", wrong["doc_id"]).stdout
    assert PUZZLES[3][0] in shown and "Budget 0," in shown and f"Thought: {wrong['thought']}\n" in shown
    assert "It has 0, 24" in cli("answers", tmp_path / "out", "--budget", 5, status=2).stderr

    assert project.lm_eval("cut", thinking_budget=0, answer_prefix="", max_gen_toks=1)[0]["answer"] is None
    assert cli("answers", tmp_path / "cut", "--unread").stdout.count("(no answer)") == 4
    cli("share", tmp_path / "out", "--output", tmp_path / "copy")
    assert "answer" not in json.loads(next((tmp_path / "copy").rglob("samples_*")).read_text().splitlines()[0])
    assert "without text" in cli("answers", tmp_path / "copy", status=2).stderr


def test_an_earlier_versions_rows_are_shown_too(cli):
    assert "(not recorded)" in cli("answers", ROOT / "tests/fixtures/format1/sweep", "--question", 0).stdout
