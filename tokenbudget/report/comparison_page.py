"""Writes a comparison's report.html, and beside it the best candidate's plan and policy, the table and the figure."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.files import write_together
from tokenbudget.comparing import Ranking
from tokenbudget.comparing.comparer import Candidates
from tokenbudget.planning import Options, Plan, policy
from tokenbudget.planning.tradeoffs import plans_by_limit
from tokenbudget.policies.serve_flags import batch_warning
from tokenbudget.report import comparison_wording, exports, wording
from tokenbudget.report.drawing import as_image, draw
from tokenbudget.report.figures import PLAIN_TICKS, label, name_lines
from tokenbudget.report.page import rendered
from tokenbudget.report.plot import Plot, drawn_table
from tokenbudget.report.rendering import Column

SIZE = (7.0, 3.8)
OTHER_LIMITS = np.geomspace(1 / 8, 8, 13)  # times the user's


def write_comparison(candidates: Candidates, comparison: Ranking, folder: Path) -> Path:
    """Return the page's path."""
    if folder.exists() and not folder.is_dir():
        raise TokenBudgetError(f"{folder} is a file. The comparison needs a folder.")
    plans, table = comparison_wording.plans_of(comparison), comparison_wording.candidate_table(comparison)
    best = plans[comparison.best] if comparison.best else None
    deployed, origins = policy(best) if best else None, comparison_wording.origins(comparison)
    options = next(iter(candidates.options.values()))
    limit_s = options.max_p95 or options.max_latency or (best.deployed.mean_system_time_s if best else None)
    lines = _lines(candidates, plans, limit_s) if limit_s else {}
    panel = partial(_by_limit, lines=lines, options=options, limit_s=limit_s if lines else None)
    drawings, plots = draw([panel], SIZE, ("svg", "pdf"), " ".join(exports.caveats(plans.values())) or None)
    sources = {name: wording.latency_source(next(iter(own.values()))) for name, own in lines.items()}
    drawn = drawn_table("limits", ["limits"], plots) if lines else None
    page = rendered(
        "comparison.html",
        comparison=comparison,
        said=comparison_wording,
        tables={"candidates": table},
        best=best,
        policy=deployed,
        batch_warning=batch_warning(deployed.server_flags) if deployed else None,
        image=as_image(panel, SIZE) if lines else None,
        options=options,
    )
    texts = {"report.html": page, "comparison.json": comparison.to_json()}
    if best and deployed:
        texts |= {"plan.json": best.to_json(), "policy.json": deployed.to_json()}
        with_sources = table.with_column(
            Column("", "latency_source"), list(map(wording.latency_source, plans.values()))
        )
        texts |= {
            "tables/candidates.csv": with_sources.to_csv(),
            "tables/candidates.tex": replace(table, notes=origins).to_latex(),
        }
    files = {folder / name: text.encode() for name, text in texts.items()}
    if drawn:
        drawings["csv"] = (
            drawn.with_column(Column("", "latency_source"), [sources.get(row[1]) for row in drawn.rows])
            .to_csv()
            .encode()
        )
        files |= {folder / f"figures/limits.{suffix}": content for suffix, content in drawings.items()}
    # An earlier winner's files would pass for this comparison's.
    stale = [
        path
        for pattern in ("plan.json", "policy.json", "tables/candidates.*", "figures/limits.*")
        for path in folder.glob(pattern)
    ]
    write_together(files, instead_of=[path for path in stale if path not in files])
    return folder / "report.html"


def _lines(candidates: Candidates, plans: Mapping[str, Plan], limit_s: float) -> dict[str, dict[float, Plan]]:
    """Also for a candidate that meets only looser limits. At the user's own limit stands its full plan."""
    lines = {}
    for name, options in candidates.options.items():
        try:
            own = plans_by_limit(
                candidates.curves[name], candidates.setup(name), (limit_s * OTHER_LIMITS).round(9).tolist()
            )
        except TokenBudgetError:  # the table gives the reason
            continue
        if name in plans and options.goal.has_limit and not plans[name].following:
            own[round(limit_s, 9)] = plans[name]
        if own:
            lines[name] = dict(sorted(own.items()))
    return lines


def _by_limit(plot: Plot, lines: Mapping[str, Mapping[float, Plan]], options: Options, limit_s: float | None) -> None:
    axes, score = plot.axes, next((plan.provenance.score_name for own in lines.values() for plan in own.values()), "")
    drawn = [
        plot.line(
            name,
            list(plans),
            [plan.accuracy for plan in plans.values()],
            marker="osD^v<>PX*"[number % 10],
            markersize=3.5,
        )
        for number, (name, plans) in enumerate(lines.items())
    ]
    if limit_s:
        called = "Your limit" if options.goal.has_limit else "The best plan's mean"
        plot.vertical(called, limit_s, color="#1c2430", linestyle="-.", linewidth=1)
        axes.set_title(f"{called}: {limit_s:.4g} s")
    what = "p95" if options.max_p95 else "mean"
    axes.set(xscale="log", xlabel=f"Limit on the {what} system time (s)", ylabel=score.capitalize())
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(PLAIN_TICKS)
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    name_lines(plot, drawn, list(map(label, lines)))
