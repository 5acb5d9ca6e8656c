import io
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tokenbudget import TokenBudgetError, fit, load

CLEAN = "task,budget,accuracy,n,latency_s\ngsm8k,0,0.25,1500,0.125\ngsm8k,512,0.85,1500,7.5\nré,1024,0.9,1500,14.25\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
MARKDOWN = "".join(f"| {line} |\n" for line in CLEAN.replace(",", " | ").splitlines()).replace("\n", "\n|:--|--:|\n", 1)


def workbook(merged=(), formats=(), **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for cells in merged:
        sheet.merge_cells(cells)
    for cell in formats:
        sheet[cell].number_format = "0.0%"
    book.save(file := io.BytesIO())
    return file.getvalue()


CELLS = [["Task", "Budget", "Accuracy (%)", "n", "Latency (s)"], ["gsm8k", 0, 25, 1500, 0.125]]
CELLS += [["gsm8k", 512, 0.85, 1500, "7,5"], ["ré", "1k", "90", 1500.0, 14.25, None, "a note in the margin"]]
FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1500", "1.500").replace("1024", "1.024"),
    "thousands commas": CLEAN.replace("1500", '"1,500"'),
    "letter case": CLEAN.upper().replace("RÉ", "ré"),
    "spaces": CLEAN.replace(",", " , "),
    "title and empty rows": "My runs, 2026\n\nsep=,\n" + CLEAN.replace("\n", "\n,,,,\n\n"),
    "percent, k and units": CLEAN.replace("0.85", "85%").replace("1024", "1k").replace("0.125", "125 ms"),
    "markdown": "".join(f"| {line} |\n" for line in CLEAN.replace(",", " | ").splitlines()),
    "markdown in a page": f"# Runs\nSome | prose.\n\n```md\n{MARKDOWN}```\nMore | prose.\n\n|x|y|\n|-|-|\n|1|2|",
    "bold and code cells": MARKDOWN.replace("gsm8k", "`budget_gsm8k`")
    .replace("0.85", "**0.85**")
    .replace("512", "_512_"),
    "markdown without edges": MARKDOWN.replace("| gsm8k", "gsm8k").replace("| ré", "ré").replace("| task", "task"),
    "a task named once": MARKDOWN.replace("gsm8k | 512", " | 512"),
    "a fenced csv": f"```csv\n{CLEAN}```\n",
    "workbook": workbook(["A2:A3"], ["C3"], notes=[["Nothing here"]], runs=CELLS),
    "json lines": pd.read_csv(io.StringIO(CLEAN)).to_json(orient="records", lines=True),
    "full-width digits": CLEAN.translate(str.maketrans("0123456789.", "０１２３４５６７８９．")),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "standard errors": CLEAN.replace("0.85", "85 ± 1.2%").replace("0.25", "0.25 +/- 0.01"),
    "bare percentages": CLEAN.replace("0.25", "25").replace("0.85", "85.0").replace("0.9", "90"),
    "counts": CLEAN.replace("accuracy,n", "correct,total")
    .replace("0.25", "375")
    .replace("0.85", "1275")
    .replace("0.9", "1350"),
    "other headings": CLEAN.replace("task,budget,accuracy", "Benchmark,Token budget,pass@1"),
    "rows with no budget": CLEAN + "gsm8k,unlimited,0.9,1500,30\ngsm8k,-1,0.9,1500,30\nAverage,,0.7,,\n",
    "prefixed names": CLEAN.replace("gsm8k", "budget_gsm8k"),
    "a row twice": CLEAN + CLEAN.splitlines()[1],
}


@pytest.fixture
def read(tmp_path):
    def run(*contents, **options):
        paths = [tmp_path / f"{number}.csv" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(*paths, **options)

    return run


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(read, form):
    found = read(FORMS[form])
    assert found.scores[["task", "budget", "trials", "correct"]].to_numpy().tolist() == [
        ["gsm8k", 0, 1500, 375],
        ["gsm8k", 512, 1500, 1275],
        ["ré", 1024, 1500, 1350],
    ]
    pd.testing.assert_frame_equal(found.timings, read(CLEAN).timings)


def test_k_follows_the_other_budgets(read):
    found = read(CLEAN.replace("512", "500").replace("1024", "1k"))
    assert found.scores["budget"].tolist() == [0, 500, 1000]
    assert "k is read as 1000" in found.warnings[0]


PARAMETERS = "task,A,b,D,t0,c\nt,0.7,0.003,0.2,0.1,0.01\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("512", "2k").replace("1024", "1k"), "line 3: .*1000 or 1024"),
        (CLEAN.replace("0.85", "85"), "line 3: accuracy is '85'.*% sign"),
        (CLEAN.replace("0.85", "0,85"), "line 3 has more cells"),
        (CLEAN.replace("0.85", "#DIV/0!"), "not a number"),
        (CLEAN.replace("512", "-5"), "budget is '-5'"),
        (CLEAN.replace("512", "5.5"), "whole number"),
        (CLEAN.replace("7.5", "0"), "above 0"),
        (CLEAN.replace(",1500,7.5", ",,7.5"), "no value for n"),
        (CLEAN[:-12], "cut short"),
        ("task;budget;latency_s\nt;0;1,250\n", "decimals or thousands"),
        ("task,budget,accuracy,Accuracy\n", "two columns"),
        (CLEAN.partition("\n")[0], "no rows"),
        ("", "no header"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n", "Git LFS pointer"),
        ("task,budget,accuracy\nt,0,0.5", "--trials N"),
        ("task,budget,accuracy,n\nt,low,0.5,9\nt,high,0.6,9", "numbers of tokens, not 'low', 'high'"),
        (CLEAN.replace("512", "10²"), "not a number"),
        (CLEAN.replace("512", "#REF!"), "not a number"),
        ("task,question,budget,correct\nt,1,0,1\nt,2,0,1\nTotal,,0,2", "line 4: correct is 2"),
        ("task,budget,correct,n\nt,0,11,10", "of only 10 trials"),
        ("task,question,budget,correct\nt,1,0,maybe", "correct is 'maybe'"),
        ("budget,n,A1,B1\n0,9,28,0.1\n8,9,52,0.3", "column A1: accuracy is '28'.*% sign"),
        (b"PK\x03\x04", "workbook"),
        ("task,budget,accuracy,n,model\nt,0,0.1,9,8B\nt,0,0.2,9,1B", "more than one model"),
        (PARAMETERS.replace("0.2", "0.4"), r"A \+ D is 1.1"),
        (PARAMETERS.replace("0.003", "0"), "b is '0'"),
        (PARAMETERS + "T,0.6,0.003,0.2,0.1,0.01", "other parameters"),
    ],
)
def test_bad_tables_name_the_cause(read, content, cause):
    with pytest.raises(TokenBudgetError, match=cause):
        read(content)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("w") as file:
        file.truncate(2**30)
    with pytest.raises(TokenBudgetError, match="the limit is 32 MB"):
        load(tmp_path / "huge.csv")


def test_accuracy_from_one_source_and_latency_from_another(read):
    accuracy = "task,budget,accuracy,n\nT,0,0.2,100\nT,10,0.6,100\nT,50,0.8,100\n"
    assert fit(read(accuracy)).tasks["T"].t0 is None
    curve = fit(read(accuracy, "task,budget,latency_s\nt,0,1\nt,100,3\n")).tasks["T"]
    assert (curve.t0, curve.c, curve.D) == pytest.approx((1, 0.02, 0.2), abs=1e-4)
    curves = fit(read(accuracy, PARAMETERS))
    assert (curves.tasks["T"].c, curves.tasks["T"].A) == pytest.approx((0.01, 0.6), abs=0.01)
    assert "t0, c come from the given parameters" in curves.warnings[-1]


def test_rows_of_single_answers_and_odd_names_all_count(read):
    found = read("task,budget,accuracy,n,note\n# a remark\n" + "#2 desk,0,1,1,\n" * 9 + "#2 desk,0,0,1,\n")
    assert found.scores[["trials", "correct"]].sum().tolist() == [10, 9]
    assert "not used: note" in found.warnings[0]


def test_sources_that_overlap_say_so(read):
    assert "Several sources have accuracy for gsm8k" in read(CLEAN, CLEAN).warnings[0]


def numbers(found, *columns):
    return found.scores[list(columns or ("task", "budget", "trials", "correct"))].round(6).to_numpy().tolist()


@pytest.mark.parametrize(
    "content",
    [
        "Model,Budget,GSM8K,MATH-500,Avg.\nm,0,28.0,0.5,14\nm,128,52.5,20,36\nm,512,86,40,63",
        "budget,gsm8k,math500,seed\n0,0.28,0.005,1\n128,0.525,0.2,1\n512,0.86,0.4,1",
        "budget;GSM8K (%);gsm8k_stderr;math500 acc\n0;28;1,5;0,5%\n128;52,5;1,5;20%\n512;86;1,5;40%",
        "|Task|0|128|512|unlimited|\n|-|-|-|-|-|\n|gsm8k|28%|52.5%|86%|99%|\n|MATH500|0.5%|20%|40%|90%|",
        workbook(
            gsm8k=[["budget", "acc"], [0, 0.28], [128, 0.525], [512, 0.86]],
            math500=[["budget", "acc"], [0, 0.005], [128, 0.2], [512, 0.4]],
        ),
    ],
    ids=["percentages", "fractions", "units", "a column for each budget", "a sheet for each task"],
)
def test_a_column_for_each_task(read, content):
    correct = {"gsm8k": (56, 105, 172), "math500": (1, 40, 80)}
    assert sorted(numbers(read(content, trials=200))) == [
        [task, budget, 200, count]
        for task in correct
        for budget, count in zip((0, 128, 512), correct[task], strict=True)
    ]


def test_each_task_column_may_have_its_own_trials_and_latency(read):
    found = read("budget,x,x_n,x latency (ms),y,y_n\n0,0.5,10,250,0.25,40", trials=7)
    assert numbers(found) == [["x", 0, 10, 5], ["y", 0, 40, 10]]
    assert found.timings[["task", "latency_s"]].to_numpy().tolist() == [["x", 0.25]]
    assert "--trials is not used" in found.warnings[-1]


def test_a_row_with_no_budget_is_named(read):
    assert "line 5: 'unlimited' is no budget" in read(FORMS["rows with no budget"]).warnings[0]


def test_a_name_in_two_unicode_forms_is_one_task(read):
    found = read(CLEAN + "re\u0301,0,0.1,10,1\nＧＳＭ８Ｋ,8,0.3,10,1", "task,budget,latency_s\nＲé,8,1")
    assert set(found.scores["task"]) == set(found.timings["task"]) == {"gsm8k", "ré"}


ANSWERS = (
    "task,question,budget,correct,prompt_tokens,thinking_tokens,answer_tokens,latency_s\n"
    "t,2024-I-1,0,False,50,0,4,0.1\nt,2024-I-1,64,TRUE,50,40,5,0.9\nt,2024-I-1,64,TRUE,50,40,5,0.9\nt,7,64,0,70,64,6,\n"
)


def test_one_row_for_each_answer(read):
    found = read(ANSWERS + "t,7,0,,70,0,1,\n")
    assert numbers(found, "trials", "correct", "prompt_tokens", "thinking_tokens", "answer_tokens") == [
        [1, 0, 50, 0, 4],
        [1, 1, 50, 40, 5],
        [1, 1, 50, 40, 5],
        [1, 0, 70, 64, 6],
    ]
    label, *rest = found.scores["question"]
    assert rest == [label, label, 7] and label != 7
    assert found.timings[["question", "thinking_tokens"]].to_numpy().tolist() == [[label, 0], [label, 40], [label, 40]]
    assert len(found.warnings) == 1 and "line 6 has no accuracy" in found.warnings[0]
    assert read(ANSWERS, "task,question,budget,correct\nt,b,8,1\nt,2024-I-1,8,1").scores["question"].nunique() == 3


def test_answers_are_resampled_by_question(read):
    rows = [
        f"t,q{q},{budget},{int(q < known)}" for budget, known in ((0, 5), (64, 12), (512, 15)) for q in range(20)
    ] * 16
    text = "task,question,budget,correct\n" + "\n".join(rows)
    by_question, by_answer = (
        np.ptp(fit(read(t), 200).tasks["t"].intervals["D"]) for t in (text, text.replace("question", "uuid"))
    )
    assert by_question > 3 * by_answer


@pytest.mark.parametrize(
    ("tokens", "mode"), [("300.5", "cap"), ("512", None), ("509", None), ("", None), ("~300", None)]
)
def test_thoughts_that_end_early_show_a_cap(read, tokens, mode):
    found = read(f"task,budget,accuracy,n,thinking_tokens\nt,0,0.2,50,0\nt,512,0.8,50,{tokens}")
    assert found.provenance.mode == mode
    assert any("column is left out" in warning for warning in found.warnings) == (tokens == "~300")


def test_parameters_with_token_counts(read):
    found = read("task,A,b,D,t0,c,prompt_tokens,answer_tokens\nt,0.7,0.003,0.2,0.1,0.01,210,8.5\n").parameters["t"]
    assert (found.prompt_tokens, found.answer_tokens) == (210, 8.5)


def arms(column, first="control", second="ablated", accuracies=(0.08, 0.2)):
    rows = [(first, 0, 0.28), (first, 128, 0.52), (second, 0, accuracies[0]), (second, 128, accuracies[1])]
    return f"task,{column},budget,accuracy,n\n" + "".join(f"t,{arm},{budget},{p},250\n" for arm, budget, p in rows)


@pytest.mark.parametrize(
    ("column", "content"),
    [
        ("arm", arms("arm")),
        ("prompt_id", arms("Prompt ID", "1.0", "2")),
        ("arm", arms("arm", accuracies=(0.48, 0.32))),  # the curves cross
        ("model", arms("model", accuracies=(0.28, 0.52))),
        (
            "section",
            "".join(
                f"## {arm}\n|task|budget|acc|n|\n|-|-|-|-|\n|t|0|{p}|250|\n|t|128|{q}|250|\n\n"
                for arm, p, q in [("control", 0.28, 0.52), ("b", 0.1, 0.2)]
            ),
        ),
    ],
    ids=["arms", "numbered prompts", "crossing", "models", "two tables"],
)
def test_arms_that_differ_are_picked_or_pooled_on_purpose(read, column, content):
    with pytest.raises(TokenBudgetError, match=f"--where {column}=.*--pool {column}"):
        read(content)
    picked = read(content, where={column: "1" if column == "prompt_id" else "Control"})
    assert numbers(picked, "correct") == [[70], [130]] and not picked.warnings
    assert read(content, pool=[column]).scores["trials"].sum() == 1000


@pytest.mark.parametrize(
    "content",
    [
        arms("arm", accuracies=(0.31, 0.49)),
        *(arms(column) for column in ("seed", "Run ID", "date")),
        arms("measured", "2026-01-05", "2026-02-01"),
        "task,seed,budget,accuracy,n,spread\nt,1,0,0.1,500,0.013\nt,2,0,0.5,500,0.022",
    ],
)
def test_repeats_and_arms_within_noise_are_pooled(read, content):
    assert read(content).scores["trials"].sum() == 1000


def test_arms_among_single_answers(read):
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product(
        [["t"], range(100), (0, 64), ["a", "b"]], names=["task", "question", "budget", "arm"]
    ).to_frame()
    rows["level"] = np.where(rows["question"] < 50, "easy", "hard")
    chance = np.where(rows["question"] < 50, 0.8, 0.4)
    rows["correct"] = rng.random(400) < chance
    rows["outcome"] = np.where(rows["correct"], "good", "bad")
    assert len(read(rows.to_csv(index=False)).scores) == 400
    rows["correct"] = rng.random(400) < chance - 0.3 * (rows["arm"] == "b")
    with pytest.raises(TokenBudgetError, match="--where arm=a"):
        read(rows.to_csv(index=False))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"where": {"arm": "contrl"}}, "no row with arm=contrl; did you mean control"),
        ({"where": {"arms": "control"}, "pool": ["arm"]}, "--where: no table has a column 'arms'; did you mean arm"),
        ({"pool": ["arm", "colour"]}, "--pool: no table has a column 'colour'"),
        ({"trials": 0}, "--trials is 0"),
    ],
)
def test_options_that_match_nothing(read, options, cause):
    with pytest.raises(TokenBudgetError, match=cause):
        read(arms("arm"), **options)


def test_published_answers_under_a_cap(reference_data):
    path = reference_data / "thoughts/qwen3_4b_forced.csv"
    found, columns = load(path), ["task", "question", "budget", "correct", "thinking_tokens", "answer_tokens"]
    assert numbers(found, *columns) == pd.read_csv(path)[columns].to_numpy().tolist()
    assert (found.provenance.mode, found.warnings) == ("cap", ())


@pytest.mark.parametrize(
    ("heading", "cell"),
    [("Accuracy [95% CI]", "48.0% [35-61]"), ("Accuracy (95% CI)", "0.48 (0.35, 0.61)"), ("pass_at_1", "0.48")],
)
def test_an_interval_beside_the_accuracy_is_passed_over(tmp_path, heading, cell):
    (tmp_path / "table.md").write_text(f"| task | budget | {heading} | n |\n|-|-|-|-|\n| a | 0 | {cell} | 50 |\n")
    assert load(tmp_path / "table.md").scores["correct"].tolist() == pytest.approx([24])


def test_a_blank_accuracy_and_an_unknown_count_are_named(tmp_path):
    (tmp_path / "a.csv").write_text(
        "task,budget,accuracy,n,latency_s,answer_tokens\nt,0,0.5,10,1,7\nt,8,,10,2,\nt,9,1,10,3,-1"
    )
    found = load(tmp_path / "a.csv")
    assert (len(found.scores), len(found.timings), found.scores["answer_tokens"][0]) == (2, 3, 7)
    assert "line 4: answer_tokens is -1" in found.warnings[0] and "line 3 has no accuracy" in found.warnings[1]
