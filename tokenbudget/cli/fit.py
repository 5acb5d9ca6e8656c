import json
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

from tokenbudget.cli.options import Json, fitted, takes
from tokenbudget.cli.output import say, warn

if TYPE_CHECKING:
    from tokenbudget.curves import Curves

_FOR_PLANNING_ONLY = (
    "draws",
    "pilot",
    "covariance",
    "repeat_variance",
    "question_effects",
    "variance_beside_questions",
    "thought_lengths",
    "sizes",
    "is_from_totals",
    "questions_in_totals",
)


@takes("curves", fitted)
def fit(curves: "Curves", as_json: Json = False) -> None:
    """Fit accuracy and latency curves, with intervals."""
    from tokenbudget.report import wording
    from tokenbudget.report.tables import interval_table, parameter_table

    warn(curves.warnings)
    if as_json:
        record = asdict(replace(curves, groups={}, golds={}))
        del record["groups"], record["golds"]
        for task in record["tasks"].values():
            for name in _FOR_PLANNING_ONLY:
                del task[name]
        record["profile"] = curves.profile and curves.profile.model_dump()
        print(json.dumps({"format": 2} | record, indent=2, allow_nan=False))
        return
    intervals = interval_table(curves)
    say(
        f"{curves.provenance.label}\nAccuracy is A(1 − e^(−bℓ)) + D, and service time t0 + cℓ seconds.",
        parameter_table(curves).to_text(),
        wording.scores(curves.provenance, curves.tasks),
        f"95% intervals:\n{intervals.to_text()}" if intervals.rows else None,
        None
        if curves.profile is None
        else f"Server: {wording.profile_summary(curves.profile)}. {curves.profile.source or ''}",
        None if curves.batch_slowdown is None else f"Batch slowdown κ: {curves.batch_slowdown:.3g}",
    )
