import csv
import json
import os
import re
import shutil
import xml.etree.ElementTree as ET

import numpy as np
import pytest

from tests.support.engines import ROOT
from tests.support.synthetic import GRID, table
from tokenbudget import fit, solve
from tokenbudget.measurements.paper import TABLE_I
from tokenbudget.planning import Plan
from tokenbudget.report.page import write_report
from tokenbudget.report.rendering import Column, Table

NAMES = ["<img src=x onerror=alert(1)>", "=1+1", r"_a$\frac{$ & 5% \input{x}", "数学\x1b[31m"]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    tasks = dict(zip(NAMES, map(TABLE_I.get, ("gsm8k", "bbh", "arc_challenge", "aime")), strict=True))
    (folder / "t.csv").write_text(table(np.random.default_rng(0), tasks, GRID[:-2]))
    curves = fit(folder / "t.csv", 100)
    return write_report(curves, solve(curves, basis="fitted"), folder).parent


@pytest.fixture(scope="module")
def browser(require, report):
    from selenium import webdriver

    require(shutil.which("chromium") and shutil.which("chromedriver"), "needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    flags = [
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
    ]
    for flag in flags + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        driver.get((report / "report.html").as_uri())
        yield driver


@pytest.mark.parametrize("width", [1280, 375])
def test_the_page_leads_with_the_decision_and_fits_the_screen(browser, report, width):
    browser.execute_cdp_cmd(
        "Emulation.setDeviceMetricsOverride", {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    )
    run = browser.execute_script
    assert run("return document.documentElement.scrollWidth") <= width
    assert run("return [...document.images].map(image => image.naturalWidth > 0)") == [True] * 12
    assert run("return document.querySelector('#decision table').getBoundingClientRect().bottom") < 800
    cells = run(
        "return [...document.querySelectorAll('#decision tbody tr')].map(row => [...row.cells].map(cell => "
        "cell.textContent))"
    )
    assert [row[0] for row in cells[:3]] == NAMES[:3]
    assert [int(row[1]) for row in cells] == list(Plan.read(report / "plan.json").budgets.values())
    assert "aime" not in browser.page_source
    assert "not levelled off" in run("return document.querySelector('.warnings').textContent")


def test_the_page_loads_nothing_runs_nothing_and_prints(browser):
    assert (
        browser.execute_script("return performance.getEntriesByType('resource').length + document.scripts.length") == 0
    )
    assert browser.get_log("browser") == []
    assert len(browser.print_page()) > 50_000


def test_a_flag_keeps_its_two_hyphens_in_latex():
    latex = Table("plan", [Column("Task", "task")], [[None]], ["No --mix was given."]).to_latex()
    assert "No -{}-mix was given." in latex and "\n-- \\\\\n" in latex


def test_names_stay_text_in_every_file(report):
    names = [row["task"] for row in csv.DictReader((report / "tables/plan.csv").read_text().splitlines())]
    assert names[:3] == [NAMES[0], "'=1+1", NAMES[2]]
    assert (
        r"\_a\$\textbackslash{}frac\{\$ \& 5\% \textbackslash{}input\{x\}" in (report / "tables/plan.tex").read_text()
    )
    for name in ("accuracy", "latency", "load"):
        labels = "".join(ET.parse(report / f"figures/{name}.svg").getroot().itertext())
        assert r"_a$\frac{$" in labels
    assert [path.read_bytes()[:4] for path in report.glob("figures/*.pdf")] == [b"%PDF"] * 6


def test_the_parameter_table_reads_back(tmp_path):
    assert solve(ROOT / "results/paper/tables/parameters.csv").budgets == solve("paper").budgets


def test_the_published_report_is_current(cli, tmp_path):
    cli("report", "paper", "--output", tmp_path)
    for name in ("plan", "parameters", "uniform", "load"):
        assert (tmp_path / f"tables/{name}.tex").read_text() == (ROOT / f"results/paper/tables/{name}.tex").read_text()
    assert (
        json.loads((tmp_path / "plan.json").read_text()).keys()
        == json.loads((ROOT / "results/paper/plan.json").read_text()).keys()
    )
    assert "Computed from the published parameters" in (ROOT / "results/paper/report.html").read_text()


@pytest.mark.parametrize(
    "options",
    [
        {"basis": "measured", "max_latency": 3, "min_accuracy": 0.3},
        {"server": "batching", "batch_slowdown": 0.05, "max_batch": 2, "arrival_rate": 10},
        {"arrival_rate": 8, "max_budget": 0},
    ],
)
def test_unusual_plans_get_a_report(tmp_path, options):
    (tmp_path / "t.csv").write_text(table(np.random.default_rng(0), {"t": TABLE_I["cruxeval"], "u": TABLE_I["gsm8k"]}))
    curves = fit(tmp_path / "t.csv", 0)
    page = write_report(curves, solve(curves, **options), tmp_path, queries=500).read_text()
    assert ("fewest replicas" in page) == ("min_accuracy" in options)
    assert ("nothing to simulate" in page) == ("max_batch" in options)
    assert ">nan<" not in page


def test_under_a_tail_limit_the_page_names_one_uniform_budget_and_leads_without_j(tmp_path):
    plan = solve(curves := fit("paper"), max_p95=8, mix={"gsm8k": 1, "arc_challenge": 1})
    page = write_report(curves, plan, tmp_path, queries=500).read_text()
    named = re.findall(r"giving every task (\d+) tokens|(\d+) tokens for every task", page)
    assert list(map("".join, named)) == [str(plan.best_uniform.budget)] * 2
    assert "Within the same limit" in page and "Objective J" not in page
