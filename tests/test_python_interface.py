"""The exported names, their docstrings and their types, against docs/python.md."""

import importlib
import inspect
import pkgutil
import re

import numpy as np
import pandas as pd
import pytest
from mypy import api as mypy

import tokenbudget
from tests.support.engines import ROOT
from tokenbudget import TokenBudgetError, fit, load
from tokenbudget.grading import is_same_answer, read_answer
from tokenbudget.planning import Options, SolveOptions

PAGE = (ROOT / "docs/python.md").read_text()
# Each row of the page's tables, as its name in full and the arguments that it shows, if any.
ROWS = {
    f"{package}:{name}": arguments
    for package, section in re.findall(r"(?ms)^## `(\S+)`\n(.*?)(?=^## |\Z)", PAGE)
    for name, arguments in re.findall(r"(?m)^\| `([\w.]+)(\(.*?\))?` \|", section)
}
PACKAGES = ["", ".planning", ".comparing", ".curves", ".measurements", ".profiles", ".serving", ".grading"]


def test_the_page_lists_every_exported_name_and_no_other():
    modules = [importlib.import_module(f"tokenbudget{package}") for package in PACKAGES]
    exported = {
        f"{module.__name__}:{name}"
        for module in modules
        for name in module.__all__
        if module is tokenbudget or name not in tokenbudget.__all__
    }
    listed = {name for name in ROWS if "." not in name.partition(":")[2]}
    assert listed == exported | {"tokenbudget.harness.task:BudgetTask"}


@pytest.mark.parametrize("name", ROWS)
def test_the_page_and_the_docstring_name_its_arguments(name):
    found = pkgutil.resolve_name(name)
    found = getattr(found, "fget", found)
    if not getattr(found, "__module__", "").startswith("tokenbudget") or not callable(found):
        assert not ROWS[name]
        return
    assert found.__doc__ and not found.__doc__.startswith(f"{found.__name__}(")
    if ROWS[name] or inspect.isroutine(found):
        parameters = inspect.signature(found).parameters
        arguments = [each.replace(default=each.empty, annotation=each.empty) for each in parameters.values()]
        arguments = [each for each in arguments if each.name != "self"]
        assert (ROWS[name] or "()") == str(inspect.Signature(arguments))
        assert [each.name for each in arguments if f"`{each.name}`" not in found.__doc__] == []


def test_the_verbs_are_listed():
    assert {"load", "fit", "solve", "simulate", "compare", "grade"} <= set(dir(tokenbudget))


def test_each_option_is_typed_and_explained():
    assert SolveOptions.__annotations__.keys() == Options.model_fields.keys()
    assert [name for name in Options.model_fields if f"`{name}`" not in Options.__doc__] == []


def test_mypy_catches_a_mistyped_option(monkeypatch):
    monkeypatch.chdir(ROOT)
    calls = ["solve('paper', max_p95=30, mix={'a': 1})", "solve('paper', max_p59=30)", "solve('paper', server='fast')"]
    said, _, _ = mypy.run(
        ["--config-file=", "--follow-imports=silent", "-c", "\n".join(["from tokenbudget import solve", *calls])]
    )
    assert re.findall(r"(?m)^<string>:(\d): error", said) == ["3", "4"], said


TABLE = pd.DataFrame(
    [(task, budget, 0.2 + budget / 500, 100, 0.1 + budget / 50) for task in ("a", "b") for budget in (0, 50, 100, 200)],
    columns=["task", "budget", "accuracy", "n", "latency_s"],
)


@pytest.mark.parametrize(
    "shaped",
    [
        lambda table: table,
        lambda table: table.set_index(["task", "budget"]),
        lambda table: table.convert_dtypes().astype({"task": "category"}),
        lambda table: table.assign(options=[np.arange(2)] * len(table)),
        lambda table: table.sample(frac=1, random_state=0),
    ],
)
def test_a_data_frame_reads_like_its_file(shaped, tmp_path):
    table = TABLE.assign(latency_s=TABLE["latency_s"].mask(TABLE["budget"] == 50))
    table.to_csv(tmp_path / "table.csv", index=False)
    ours, of_the_file = (fit(source, 0).tasks for source in (shaped(table), tmp_path / "table.csv"))
    assert ours.keys() == {"a", "b"} and all(ours[task].points == of_the_file[task].points for task in ours)


def test_data_frames_combine_with_other_sources_and_name_their_bad_rows():
    found = load(TABLE[:4], TABLE[4:], "paper")
    assert (set(found.scores["task"]), found.provenance.sources) == (
        {"a", "b"},
        ("paper", "DataFrame 1", "DataFrame 2"),
    )
    with pytest.raises(TokenBudgetError, match="DataFrame, row 2"):
        load(TABLE.assign(budget=[0, -5, 1, 2] * 2))
    with pytest.raises(TokenBudgetError, match="each of them different"):
        load(pd.concat([TABLE, TABLE], axis=1))


def test_where_selects_a_tables_rows_or_is_said_to_be_unused():
    rows = pd.DataFrame(
        {"task": task, "budget": budget, "accuracy": accuracy, "n": 500, "latency_s": 0.1 + budget / 100}
        for task in "ab"
        for budget, accuracy in {0: 0.2, 50: 0.6, 200: 0.8}.items()
    )
    assert list(tokenbudget.solve(rows, where={"task": "a"}).tasks) == ["a"]
    assert list(tokenbudget.compare({8: rows}, where={"task": "b"}).candidates["8"].plan.tasks) == ["b"]
    with pytest.raises(TokenBudgetError, match="nonsense"):
        tokenbudget.solve(rows, where={"nonsense": "a"})
    for source in (load(rows), "paper"):
        assert any("`where` is not used" in each for each in tokenbudget.solve(source, where={"task": "a"}).warnings)
    assert load(rows.set_index(["task", "budget"])["accuracy"], trials=500).scores["correct"].sum() == 1600


def test_simulate_takes_a_plans_file(tmp_path):
    (tmp_path / "plan.json").write_text((plan := tokenbudget.solve("paper")).to_json())
    assert tokenbudget.simulate(tmp_path / "plan.json", 500) == tokenbudget.simulate(plan, 500)


def test_an_unknown_grader_is_named():
    for ask in (lambda: read_answer("nope", "1"), lambda: is_same_answer("nope", "1", "2")):
        with pytest.raises(TokenBudgetError, match="No grader for 'nope'"):
            ask()


@pytest.mark.parametrize(
    ("verb", "argument", "form"),
    [
        ("compare", "paper", "maps names to sources"),
        ("compare", {"a": ["paper"]}, "not a list"),
        ("solve", ["paper"], "not a list"),
    ],
)
def test_a_source_of_the_wrong_kind_is_told_the_right_one(verb, argument, form):
    with pytest.raises(TokenBudgetError, match=form):
        getattr(tokenbudget, verb)(argument)
