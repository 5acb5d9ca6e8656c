"""What makes a comparison unfair, in plain words."""

import re
from collections.abc import Callable, Iterator, Mapping
from itertools import combinations
from typing import get_args

from tokenbudget.basics.provenance import Provenance
from tokenbudget.curves import Curves
from tokenbudget.planning import Plan
from tokenbudget.queueing.profile import Term

_QUANTISATION = re.compile(r"(?<![a-z])(?:awq|gptq|gguf|bnb|(?:fp|int|nf|q)[48]|[48]-?bit|w[48]a\d+)")
# What must be the same for all, and what follows if it is not.
_ALIKE: dict[str, Callable[[Plan], object]] = {
    "were timed on different devices, so their speeds say little of the models": lambda plan: (
        None if plan.server.counts_tokens else plan.provenance.device
    ),
    "have different kinds of score, which are not comparable": lambda plan: plan.provenance.score_name,
    "were scored by different metrics or filters": lambda plan: ", ".join(
        dict.fromkeys(filter(None, map(plan.provenance.metric_of, sorted(plan.tasks))))
    ),
    "were not all measured as a server runs them": lambda plan: (
        plan.provenance.metrics and ("as served" if plan.provenance.as_served else "with forced answers")
    ),
    "are not all planned with a profile, so their latencies rest on different models of the server": lambda plan: (
        "a profile" if plan.server.counts_tokens else "timings"
    ),
}


def cautions_for(plans: Mapping[str, Plan]) -> Iterator[str]:
    yield from _shared_profiles(plans)
    if len(plans) > 1 and any(plan.options.log for plan in plans.values()):
        yield "The log's lengths of thoughts and answers are one candidate's, and they correct those of all."
    for consequence, of_a_plan in _ALIKE.items():
        stated = {name: value for name, plan in plans.items() if (value := of_a_plan(plan))}
        if len(set(stated.values())) > 1:
            yield f"The candidates {consequence}: {'; '.join(f'{name}: {value}' for name, value in stated.items())}."
    by_warning: dict[str, list[str]] = {}
    for name, plan in plans.items():
        for warning in plan.warnings:
            by_warning.setdefault(warning, []).append(name)
    yield from (f"{', '.join(names)}: {warning}" for warning, names in by_warning.items())


def different_golds(curves: Mapping[str, Curves], plans: Mapping[str, Plan]) -> Iterator[str]:
    for one, other in combinations(plans, 2):
        ours, theirs = curves[one].golds, curves[other].golds
        tasks = (part for task in plans[one].tasks for part in plans[one].provenance.parts_of(task))
        if differing := [
            task
            for task in tasks
            if any(not gold & theirs.get(task, {}).get(question, gold) for question, gold in ours.get(task, {}).items())
        ]:
            yield (
                f"{one} and {other} were graded against different gold answers in {', '.join(differing[:10])}, so "
                "their gap is wrong. Run the older sweep again, which grades its stored answers anew."
            )


def _shared_profiles(plans: Mapping[str, Plan]) -> Iterator[str]:
    by_profile: dict[object, list[str]] = {}
    for name, plan in plans.items():
        if plan.server.profile:
            speeds = tuple(getattr(plan.server.profile, term) for term in get_args(Term))
            by_profile.setdefault(speeds, []).append(name)
    for names in by_profile.values():
        if len({_model_of(name, plans[name].provenance) for name in names}) > 1:
            yield (
                f"{', '.join(names)} share one profile. A profile is the speed of one model, so for different models "
                "or quantisations the speeds are wrong, and the ranking may be too. Give each its own with --profile "
                "NAME=FILE."
            )


def _model_of(name: str, source: Provenance) -> tuple[str, ...]:
    """A source that names no model may be of any. Often only the candidate's name says how it was quantised."""
    return source.model or name, str(source.engine_args), *_QUANTISATION.findall(name.lower())
