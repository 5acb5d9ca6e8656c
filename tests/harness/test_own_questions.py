import json
from contextlib import suppress

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support.runs import sweep_config, swept_rows
from tokenbudget import TokenBudgetError
from tokenbudget.harness.dataset_rows import SOURCES
from tokenbudget.harness.loading import load_tasks
from tokenbudget.harness.own_questions import read_questions
from tokenbudget.harness.questions import load_questions
from tokenbudget.rows.named_rows import LARGEST_QUESTIONS_BYTES
from tokenbudget.sweep.runner import run_sweep

TARGET = "doc_to_text: question\ndoc_to_target: target"


def read(folder, name, text, grader="number", encoding="utf-8"):
    (folder / name).write_text(text, encoding=encoding)
    return read_questions(folder / name, grader)


def own_task(folder, text, grader="number", keys="", metadata="questions: sums.csv, "):
    (folder / "sums.csv").write_text(text)
    (folder / "sums.yaml").write_text(
        "task: sums\nclass: !function tokenbudget.harness.task.BudgetTask\n"
        f"metadata: {{{metadata}grader: {grader}}}\n{keys}"
    )
    return load_tasks(["sums"], folder)[0]


@pytest.mark.parametrize(
    ("grader", "gold", "right", "wrong"),
    [
        ("number", "1200", "1{,}200}", "12}"),
        ("gpqa", "B", "B}", "A}"),
        ("math", r"2\pi", r"\pi + \pi}", r"\pi}"),
        ("literal", "None", " None", " 'None'"),
        ("text", "NA", " na.", " EU"),
    ],
)
def test_three_lines_make_a_task(tmp_path, grader, gold, right, wrong):
    task = own_task(tmp_path, f"question,answer\nWhat is {{{{ 1 + 1 }}}}?,{gold}\n", grader)
    assert task.messages(0)[0]["content"].startswith("What is {{ 1 + 1 }}?\n\nReply with")
    prefix = task.settings({}).answer_prefix
    assert [task.is_correct(0, prefix + reply) for reply in (right, wrong)] == [1, 0]


def test_the_usual_keys_override_the_defaults(tmp_path):
    keys = "doc_to_text: '{{topic}}: {{question}}'\ngeneration_kwargs: {answer_prefix: 'So'}"
    task = own_task(tmp_path, "question,answer,topic\n1+1?,2,Sums\n", keys=keys)
    assert task.messages(0)[0]["content"] == "Sums: 1+1?"
    assert (task.settings({}).answer_prefix, task.config()["generation_kwargs"]["max_gen_toks"]) == ("So", 32)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"keys": "doc_to_text: qestion"}, "doc_to_text names qestion.*have question"),
        ({"keys": "doc_to_target: '{{gold}}'"}, "doc_to_target names gold"),
        ({"keys": "doc_to_text: '{{question'"}, "no valid template"),
        ({"metadata": "questions: other.csv, "}, "other.csv does not exist"),
        ({"metadata": "questions: sums.txt, "}, "name a .csv or .jsonl file"),
        ({"metadata": ""}, "set metadata.questions"),
        ({"metadata": "questions: demo_short, ", "grader": "choice", "keys": TARGET}, r"question 0: The gold answer"),
    ],
)
def test_a_bad_task_file_is_refused_as_it_loads(tmp_path, changes, cause):
    with pytest.raises(TokenBudgetError, match=cause):
        own_task(tmp_path, "question,answer\n1+1?,2\n", **changes)


def test_a_csv_that_lm_eval_loads_keeps_none_too(tmp_path, monkeypatch):
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    keys = f"{TARGET}\ndataset_path: csv\ndataset_kwargs: {{data_files: {{test: {tmp_path}/sums.csv}}}}"
    task = own_task(tmp_path, "question,target\nWhere?,NA\n", "text", keys, metadata="")
    assert task.is_correct(0, "Answer: NA") == 1


def test_the_toy_model_is_swept_on_a_file(hf_thinker, tmp_path):
    puzzles = load_questions("demo_short")[:6]
    text = "question,answer\n" + "".join(f"{each['question']},{each['target']}\n" for each in puzzles)
    own_task(tmp_path, text, keys="doc_to_text: question\ngeneration_kwargs: {answer_prefix: 'Answer:'}")
    config = sweep_config(hf_thinker, tmp_path / "out", tasks=["sums"], include_path=tmp_path, budgets=[0, 24])
    run_sweep(config, thinker=hf_thinker)
    assert [row["acc"] for (_, budget, _), row in swept_rows(tmp_path / "out").items() if budget == 24] == [1] * 6


def test_the_order_is_shuffled_and_outlives_the_files_form_and_order(tmp_path):
    numbers = range(30)
    plain = read(tmp_path, "a.csv", "question,answer\n" + "".join(f"é {n}?,{n}\n" for n in numbers))
    saved = "My sums\r\n Answer ;QUESTION;\r\n" + "".join(f"{n};é {n}?;\r\n;;\r\n" for n in reversed(numbers))
    lines = "".join(json.dumps({"question": f"é {n}?", "answer": n}) + "\n" for n in numbers)
    assert plain == read(tmp_path, "b.csv", saved, encoding="utf-16") == read(tmp_path, "c.jsonl", lines)
    order = [int(question["answer"]) for question in plain]
    assert order != sorted(order) == list(numbers)


PROSE = ["# Is 2**3, or `2^3`, 8?", "None", "| a | b |\n|---|---|\nHow many columns?"]
WRITERS = {
    "a.csv": lambda table, path: table.to_csv(path, index=False),
    "a.json": lambda table, path: table.to_json(path, orient="records", indent=1),
    "a.xlsx": lambda table, path: table.to_excel(path, index=False),
    "a.parquet": lambda table, path: table.to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_file_gives_the_questions_as_written_and_no_total_or_blank(tmp_path, name):
    table = pd.DataFrame({"Prompt": [*PROSE, "", "Total"], "answer": ["8", "0", "2", "", "10"]})
    WRITERS[name](table, tmp_path / name)
    assert sorted(each["question"] for each in read_questions(tmp_path / name, "number")) == sorted(PROSE)


@pytest.mark.parametrize(
    ("name", "text"), [("a.csv", "question\nWhy, then?"), ("a.jsonl", '{"question": "Why, then?"}')]
)
def test_a_markdown_fence_is_no_question(tmp_path, name, text):
    (tmp_path / name).write_text(f"```text\n{text}\n```\n")
    assert [each["question"] for each in read_questions(tmp_path / name, "text", has_gold=False)] == ["Why, then?"]


@pytest.mark.parametrize("column", ["messages", "question"])
def test_a_task_files_messages_are_asked_as_they_are_even_from_a_csv(tmp_path, column):
    messages = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "1+1?"}]
    table = pd.DataFrame({column: [messages], "answer": [2]}).to_csv(index=False)
    task = own_task(tmp_path, table)
    assert (task.messages(0), task.adds_an_instruction, task.is_correct(0, "It is 2.")) == (messages, False, 1)
    with pytest.raises(TokenBudgetError, match="Remove doc_to_text"):
        own_task(tmp_path, table, keys="doc_to_text: 'Q: {{question}}'")


@pytest.mark.parametrize("options", ["None|NA", '"[""None"", ""NA""]"', "\"['None', 'NA']\"", '"A. None\nB. NA"'])
def test_options_are_lettered(tmp_path, options):
    (question,) = read(tmp_path, "a.csv", f"question,options,answer\nWhich?,{options},NA\n", "choice")
    assert question == {"question": "Which?\n\n(A) None\n(B) NA", "options": ["None", "NA"], "answer": "NA"}


@pytest.mark.parametrize(
    ("name", "text", "grader", "cause"),
    [
        ("a.csv", "text,answer\nq,1", "number", "needs a header with question or.*its first line is 'text"),
        ("a.csv", "question,answer", "number", "has no rows"),
        ("a.csv", "question,answer,Answer\nq,1,2", "number", "two columns named answer"),
        ("a.csv", "question,answer\nq,1\nr,1,000", "number", "line 3.*more cells than columns"),
        ("a.csv", 'question,answer\n"q,1\nr,2', "number", "line 2: not valid CSV"),
        ("a.csv", 'question,answer\n"q\nq",1\nr, ', "number", "line 4: no answer"),
        ("a.csv", "question,answer\nq,1\nr,Paris", "number", "line 3: The gold answer 'Paris' is no number"),
        ("a.csv", "question,answer,options\nq,C,x|y", "choice", "line 2: The gold answer 'C'"),
        ("a.csv", "question,answer,options\nq,A,x y", "choice", "2 to 26 texts"),
        ("a.csv", "question,answer,options\nq,1,1|2", "number", "need the grader choice"),
        ("a.jsonl", '{"question": "q", "answer": ["a", "b"]}', "text", "one text or number"),
        ("a.jsonl", '{"question": "q", "answer": NaN}', "text", "line 1: no answer"),
        ("a.jsonl", '["q", 1]', "number", "one object"),
        ("a.jsonl", '{"question": "\\ud800", "answer": 1}', "number", "not valid JSON"),
        ("a.jsonl", "[" * 10**5, "number", "nested more than 100"),
        ("a.jsonl", '{"x": ' + "[" * 125 + "]" * 125 + "}", "number", "nested more than 100"),
        ("a.jsonl", "{}\n" * 100_001, "number", "limit is 100,000 rows"),
        ("a.jsonl", "\n" * 1_000_001, "number", "more than 1,000,000 lines"),
    ],
    ids=lambda value: value[:24],
)
def test_a_bad_file_names_the_line_and_the_cause(tmp_path, name, text, grader, cause):
    with pytest.raises(TokenBudgetError, match=cause):
        read(tmp_path, name, text, grader)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(LARGEST_QUESTIONS_BYTES + 1)
    with pytest.raises(TokenBudgetError, match="the limit is 64 MB"):
        read_questions(tmp_path / "a.csv", "number")


seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
CELLS = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from(["A", "1", "a|b", "["])
    | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["label", "text"]), inner),
    max_leaves=4,
)
CSV_BYTES = st.lists(st.sampled_from([b",", b'"', b"\n", b"\r", b"1", b"A", b"|", b"["]) | st.binary(max_size=2))


@pytest.mark.parametrize("dataset", ["own", "aime", "gsm8k", "gpqa", "cruxeval", "arc_challenge", "math500"])
@seeded
@given(data=st.data(), as_csv=st.booleans())
def test_any_file_gives_questions_or_a_clear_error(tmp_path_factory, monkeypatch, dataset, data, as_csv):
    folder = tmp_path_factory.mktemp("fuzz")
    monkeypatch.setenv("TOKENBUDGET_DATA_DIR", str(folder))
    part = SOURCES.get(dataset, [None])[0]
    columns = part.columns if part else ("question", "answer", "options")
    path = folder / f"{part.file if part else 'own'}.{'csv' if as_csv else 'jsonl'}"
    path.parent.mkdir(exist_ok=True)
    if as_csv:
        path.write_bytes(",".join(columns).encode() + b"\n" + b"".join(data.draw(CSV_BYTES)))
    else:
        path.write_text(json.dumps(data.draw(st.fixed_dictionaries(dict.fromkeys(columns, CELLS)))))
    grader = data.draw(st.sampled_from(["number", "choice", "literal", "text"]))
    with suppress(TokenBudgetError):
        assert load_questions(dataset) if part else read_questions(path, grader)
