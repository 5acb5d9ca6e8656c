"""The provenance of several sources that are pooled."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

from tokenbudget.basics.conditions import Conditions
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.provenance import Provenance


def merge(parts: Sequence[Provenance], places: Sequence[str]) -> Provenance:
    """The provenance of pooled numbers. Different models, revisions or modes are refused."""

    def stated(name: str) -> dict[Any, str]:
        return {
            value: place
            for part, place in zip(parts, places, strict=True)
            if (value := getattr(part, name)) is not None
        }

    _refuse_other_models(parts, places)
    kinds, samplings, prefixes = stated("kind"), stated("sampling").keys() - {()}, stated("answer_prefix")
    first, *others = [part.template_args for part in parts if part.template_args] or [()]
    return Provenance(
        sources=tuple(dict.fromkeys(source for part in parts for source in part.sources)),
        kind="measured" if "measured" in kinds else "parameters" if "parameters" in kinds else "paper",
        demo=any(part.demo for part in parts),
        model=next(iter(stated("model")), None),
        revision=next(iter(stated("revision")), None),
        device=next(iter(stated("device")), None),
        mode=next(iter(stated("mode")), None),
        sampling=samplings.pop() if len(samplings) == 1 else (),
        answer_prefix=any(prefixes) if prefixes else None,
        line_break_tokens=next(iter(stated("line_break_tokens")), None),
        template_args=tuple(pair for pair in first if all(pair in other for other in others)),
        markers=next(iter(stated("markers")), None),
        reasoning_parser=next(iter(stated("reasoning_parser")), None),
        thinking_off=any(part.thinking_off for part in parts),
        as_served=all(part.as_served for part in parts if part.mode) and bool(stated("mode")),
        engine_args=next((part.engine_args for part in reversed(parts) if part.engine_args), ()),
        by_agreement=tuple(task for part in parts for task in part.by_agreement),
        request_files=tuple(dict.fromkeys(each for part in parts for each in part.request_files)),
        task_template_args=tuple(each for part in parts for each in part.task_template_args),
        incomplete=tuple(warning for part in parts for warning in part.incomplete),
        metrics=tuple(dict.fromkeys(each for part in parts for each in part.metrics)),
        replies=tuple(dict.fromkeys(each for part in parts for each in part.replies)),
        close=max(stated("close"), key=lambda close: (close.as_served, close.tokens), default=None),
        max_gen_toks=max(stated("max_gen_toks"), default=None),
        versions=tuple(dict.fromkeys(pair for part in parts for pair in part.versions)),
    )


def _refuse_other_models(parts: Sequence[Provenance], places: Sequence[str]) -> None:
    """These three conditions are all that a table can state."""
    place_of: dict[tuple[tuple[str, Any], ...], str] = {}
    for part, place in zip(parts, places, strict=True):
        stated = tuple((name, value) for name in ("model", "revision", "mode") if (value := getattr(part, name)))
        place_of.setdefault(stated, place)
    for one, other in combinations(place_of, 2):
        for name, first, second, _ in Conditions(**dict(one)).differences(Conditions(**dict(other))):
            raise TokenBudgetError(
                f"The sources hold more than one {name}: {first} ({place_of[one]}) and {second} ({place_of[other]}). "
                "They are not pooled; name one."
            )
