import json
import random
import re
from collections import Counter
from dataclasses import replace

import pytest

from tokenbudget import TokenBudgetError
from tokenbudget.harness import dataset_rows
from tokenbudget.harness.loading import load_tasks
from tokenbudget.harness.questions import load_questions

ROWS = {"aime": 933, "aime24": 30, "aime25": 30, "gsm8k": 1319, "cruxeval": 800, "bbh": 6507, "arc_challenge": 1172}
ROWS |= {"gpqa": 200, "gpqa_diamond": 200, "math500": 500}
OPPOSITES = {"yes": "No", "no": "Yes", "true": "False", "false": "True", "valid": "invalid", "invalid": "valid"}


def wrong_answer(dataset, gold):
    if dataset == "cruxeval":
        return f"[{gold}]"
    if dataset == "math500":
        return "987654"
    if re.fullmatch(r"-?\d+", gold):
        return str(int(gold) + 2)
    if re.fullmatch(r"\(?[A-Z]\)?", gold):
        return "B" if "A" in gold else "A"
    return OPPOSITES.get(gold.lower()) or " ".join(gold.split()[1:] or ["]]"])


@pytest.mark.parametrize("dataset", ROWS)
def test_every_row_builds_a_prompt_and_only_its_gold_answer_is_right(datasets, dataset):
    (task,) = load_tasks([dataset])
    prefix = task.settings({}).answer_prefix
    form = prefix + ("%s}" if prefix.endswith("{") else " %s")
    assert len(task.doc_ids) == ROWS[dataset]
    for doc_id, question in zip(task.doc_ids, load_questions(dataset), strict=True):
        (message,) = task.messages(doc_id)
        assert question.get("question", question.get("code")) in message["content"]
        assert not re.search(r"[\x00-\x08\x0b-\x1f]", message["content"])
        gold = question["target"].partition(" or ")[0] if "aime" in dataset else question["target"]
        assert task.is_correct(doc_id, form % gold) == 1, question
        assert task.is_correct(doc_id, form % wrong_answer(dataset, gold)) == 0, question


def test_the_group_holds_the_six(datasets):
    assert {task.name for task in load_tasks(["budget"])} == {
        f"budget_{name}" for name in ("aime", "gsm8k", "gpqa", "cruxeval", "bbh", "arc_challenge")
    }


def test_a_limit_is_a_fair_sample(datasets):
    assert set(Counter(question["subtask"] for question in load_questions("bbh")[:250]).values()) == {9, 10}
    assert len({question["id"][:4] for question in load_questions("aime")[:250]}) > 35
    assert [question["id"] for question in load_questions("gsm8k")[:3]] == ["202", "929", "527"]


def test_gpqa_options_are_shuffled_by_question_alone_and_keep_their_brackets(datasets):
    random.seed(1)
    questions = load_questions("gpqa")
    random.seed(2)
    assert questions == load_questions("gpqa")
    assert min(Counter(question["target"] for question in questions)[letter] for letter in "ABCD") > 30
    assert all(f"({question['target']}) [{question['id']}]" in question["question"] for question in questions)


def test_oddities_are_repaired_or_dropped(datasets):
    aime = "".join(question["question"] for name in ("aime24", "aime25") for question in load_questions(name))
    assert "\t" not in aime
    assert r"\\frac" not in aime
    assert r"circumcircle of $\triangle DEF" in aime
    assert not {"snarks/88", "ruin_names/99", "ruin_names/144", "movie_recommendation/163"} & {
        q["id"] for q in load_questions("bbh")
    }
    assert {question["target"] for question in load_questions("arc_challenge")} <= set("ABCDE")


def test_a_missing_gated_or_damaged_dataset_names_the_remedy(tmp_path, monkeypatch):
    with pytest.raises(TokenBudgetError, match=r"gated.*hf auth login.*tokenbudget download"):
        load_questions("gpqa")
    monkeypatch.setenv("TOKENBUDGET_DATA_DIR", str(tmp_path))
    with pytest.raises(TokenBudgetError, match=r"test\.jsonl is missing.*tokenbudget download"):
        load_questions("gsm8k")
    (tmp_path / "gsm8k").mkdir()
    for text, cause in (
        ('{"question": "q"}', "line 1: no answer"),
        ('{"question": "", "answer": "#### 1"}', "line 1: no question"),
        ('{"question": "q', "line 1: not valid JSON"),
    ):
        (tmp_path / "gsm8k" / "test.jsonl").write_text(text)
        with pytest.raises(TokenBudgetError, match=cause):
            load_questions("gsm8k")


def test_options_that_read_none_or_na_survive_every_route(tmp_path, monkeypatch):
    """A folder laid out as the hub's repository is goes through the same CSV loader."""
    hub, own, downloaded = tmp_path / "hub", tmp_path / "own", tmp_path / "downloaded"
    (part,) = dataset_rows.SOURCES["gpqa"]
    for folder in (hub, own / "gpqa"):
        folder.mkdir(parents=True)
        (folder / "gpqa_main.csv").write_text(",".join(part.columns) + ",Notes\nHow many are left?,None,NA,n/a,3,\n")
    (hub / "README.md").write_text("---\nconfigs:\n- config_name: gpqa_main\n  data_files: gpqa_main.csv\n---\n")
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.setitem(dataset_rows.SOURCES, "gpqa", [replace(part, hub_id=str(hub))])
    (question,) = load_questions("gpqa")
    assert sorted(question["options"]) == ["3", "NA", "None", "n/a"]
    dataset_rows.download("gpqa", downloaded)
    for folder in (own, downloaded):
        monkeypatch.setenv("TOKENBUDGET_DATA_DIR", str(folder))
        assert load_questions("gpqa") == [question]


def test_only_cruxeval_may_have_a_blank_input(tmp_path, monkeypatch):
    monkeypatch.setenv("TOKENBUDGET_DATA_DIR", str(tmp_path))
    for file in ("cruxeval/test", "bbh/boolean_expressions"):
        (tmp_path / file).parent.mkdir()
        (tmp_path / f"{file}.csv").write_text("id,code,input,output,target\n1,def f(): pass,,None,True\n")
    assert load_questions("cruxeval") == [{"id": "1", "code": "def f(): pass", "input": "", "target": "None"}]
    with pytest.raises(TokenBudgetError, match="line 2: no input"):
        load_questions("bbh")


def test_download_fills_a_folder_that_loads(reference_data, tmp_path, monkeypatch):
    """The hub is out of reach here, so the datasets library is pointed at a local copy."""
    import datasets

    def local(hub_id, config, split):
        assert (hub_id, config, split) == ("allenai/ai2_arc", "ARC-Challenge", "test")
        lines = (reference_data / "datasets/arc_challenge/test.jsonl").read_text().splitlines()
        return datasets.Dataset.from_list(list(map(json.loads, lines)))

    monkeypatch.setattr(datasets, "load_dataset", local)
    from_hub = load_questions("arc_challenge")
    assert dataset_rows.download("arc_challenge", tmp_path) == 1172
    monkeypatch.setenv("TOKENBUDGET_DATA_DIR", str(tmp_path))
    assert load_questions("arc_challenge") == from_hub
