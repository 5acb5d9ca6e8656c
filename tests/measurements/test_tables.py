import pandas as pd
import pytest

from tokenbudget import TokenBudgetError, fit, load

CLEAN = "task,budget,accuracy,n,latency_s\ngsm8k,0,0.25,1500,0.125\ngsm8k,512,0.85,1500,7.5\nré,1024,0.9,1500,14.25\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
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
    "prefixed names": CLEAN.replace("gsm8k", "budget_gsm8k"),
    "a row twice": CLEAN + CLEAN.splitlines()[1],
}


@pytest.fixture
def read(tmp_path):
    def run(*contents):
        paths = [tmp_path / f"{number}.csv" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load(*paths)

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
