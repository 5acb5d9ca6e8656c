"""Writes report.html, and beside it the plan, the policy, the tables and the figures."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from tokenbudget import __version__
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.files import write_together
from tokenbudget.curves import Curves
from tokenbudget.logs.reader import LogReader
from tokenbudget.planning import Plan, policy
from tokenbudget.policies.serve_flags import batch_warning
from tokenbudget.replay.result import Replay
from tokenbudget.report import exports, figures, tables, wording
from tokenbudget.report.analysis import Analysis, analyse
from tokenbudget.report.deployed import decision_table
from tokenbudget.report.drawing import Panel, as_image, draw
from tokenbudget.report.logged import logged_summary, logged_table, logged_timeline
from tokenbudget.report.plot import drawn_table
from tokenbudget.report.rendering import Table, printable

MOST_PANELS = 24
SMALL, LARGE = (3.5, 2.6), (4.6, 3.2)
_OPTIONAL_TABLES: tuple[str, ...] = ("parameter_intervals", "measurements", "simulation", "percentiles", "replay_*")
_OPTIONAL_TABLES += ("following", "by_traffic", "by_speed", "logged", "deployed")
_OPTIONAL_FIGURES = ("following", "over_time", "logged")


def write_report(
    curves: Curves,
    plan: Plan,
    folder: str | Path,
    *,
    replays: Sequence[Replay] = (),
    vary: str | None = None,
    queries: int = 10_000,
    seed: int = 0,
    classify: str | Path | None = None,
    reader: LogReader | None = None,
) -> Path:
    """Return the page's path. `reader` holds the logs that the plan was made from, so that they are not read again."""
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise TokenBudgetError(f"{folder} is a file. The report needs a folder.")
    deployed = policy(plan, classify=classify)
    analysis = analyse(curves, plan, vary, queries, seed, reader or LogReader(plan.options.where))
    all_tables = _tables(analysis, replays)
    images, files = _figures(analysis, folder / "figures")
    page = rendered(
        "page.html",
        analysis=analysis,
        plan=plan,
        policy=deployed,
        batch_warning=batch_warning(deployed.server_flags),
        logged_summary=None if analysis.logged is None else logged_summary(analysis.logged),
        replays=replays,
        tables=all_tables,
        images=images,
        is_the_papers=tables.is_the_papers(plan),
    )
    texts = {"plan.json": plan.to_json(), "policy.json": deployed.to_json(), "report.html": page}
    for name, table in (all_tables | {"plan": tables.full_plan_table(plan)}).items():
        texts[f"tables/{name}.csv"] = exports.as_csv(table, plan)
        texts[f"tables/{name}.tex"] = exports.as_latex(table, plan)
    # An earlier report's tables and figures would pass for this one's.
    patterns = [f"tables/{name}.{suffix}" for name in _OPTIONAL_TABLES for suffix in ("csv", "tex")]
    patterns += [f"figures/{name}.{suffix}" for name in _OPTIONAL_FIGURES for suffix in ("svg", "pdf", "csv")]
    stale = [path for pattern in patterns for path in folder.glob(pattern)]
    write_together(files | {folder / name: text.encode() for name, text in texts.items()}, instead_of=stale)
    return folder / "report.html"


def rendered(template: str, **values: object) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["printable"] = printable
    return environment.get_template(template).render(values, wording=wording, version=__version__)


def _tables(analysis: Analysis, replays: Sequence[Replay]) -> dict[str, Table]:
    curves, plan, simulation = analysis.curves, analysis.plan, analysis.simulation
    found = [
        tables.plan_table(plan),
        tables.parameter_table(curves, plan, analysis.on_the_papers_shapes),
        tables.interval_table(curves),
        tables.point_table(curves),
        tables.alternative_table("uniform", analysis.uniform, plan),
        tables.alternative_table("varied_task", analysis.varied, plan),
        tables.frontier_table(analysis.frontier),
        tables.load_table(analysis.by_rate, list(plan.tasks)),
        tables.diagnostic_table(plan),
        tables.following_table(plan),
    ]
    with_j = not analysis.by_limit
    if plan.following:
        found.append(decision_table(plan, analysis.scenario.setup))
    if simulation:
        makers = tables.percentile_table, tables.traffic_table, tables.speed_table
        found += [tables.simulation_table(simulation, with_j), *(make(simulation) for make in makers)]
    if analysis.logged is not None:
        found.append(logged_table(analysis.logged))
    found += [tables.replay_table(replay, f"replay_{number}", with_j) for number, replay in enumerate(replays, 1)]
    return {table.name: table for table in found if table.rows}


def _figures(analysis: Analysis, folder: Path) -> tuple[dict[str, list[tuple[str, str]]], dict[Path, bytes]]:
    """The page's images, and the files. The page gets each panel on its own, so that they reflow on a phone."""
    plan = analysis.plan
    names = sorted(plan.tasks, key=lambda name: -plan.tasks[name].share)[:MOST_PANELS]
    by_task = {"accuracy": figures.accuracy, "latency": figures.latency}
    single = {
        "uniform": figures.uniform,
        "varied_task": figures.varied,
        "frontier": figures.best_possible,
        "load": figures.by_rate,
    }
    if plan.in_flight:
        single["following"] = figures.following
    panels: dict[str, dict[str, Panel]] = {
        key: {name: partial(panel, analysis=analysis, name=name) for name in names} for key, panel in by_task.items()
    }
    panels |= {key: {key: partial(panel, analysis=analysis)} for key, panel in single.items()}
    logged = None if analysis.logged is None else logged_timeline(analysis.logged)
    for key, timeline in (("over_time", analysis.timeline), ("logged", logged)):
        if timeline:
            panel = partial(figures.over_time, timeline=timeline, options=plan.options)
            panels[key] = {measure: partial(panel, measure=measure) for measure in timeline.series}
    images, files = {}, dict[Path, bytes]()
    for key, named in panels.items():
        size = LARGE if key in single else SMALL
        drawings, plots = draw(list(named.values()), size, ("svg", "pdf"), exports.figure_note(key, plan))
        drawings["csv"] = exports.as_csv(drawn_table(key, named, plots), plan).encode()
        files |= {folder / f"{key}.{suffix}": content for suffix, content in drawings.items()}
        images[key] = [(name, as_image(panel, size)) for name, panel in named.items()]
    return images, files
