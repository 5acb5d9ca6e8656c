"""The mix: which tasks a plan is for, and each one's share of the traffic."""

from collections.abc import Iterator, Mapping
from itertools import combinations

from tokenbudget.basics.agreement import says_nothing
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import find_task
from tokenbudget.curves.task_curve import Curves


def mixed(curves: Curves, mix: Mapping[str, float] | None, where: str) -> tuple[Curves, dict[str, float]]:
    """The curves, with each group that the mix names as one task, and the positive weights."""
    if mix is None:
        weights = {name: task.weight for name, task in curves.tasks.items()} | dict.fromkeys(curves.unfitted, 1.0)
    else:
        known = [*curves.tasks, *curves.unfitted, *curves.groups]
        named = {find_task(name, known, where): weight for name, weight in mix.items()}
        if len(named) < len(mix):
            raise TokenBudgetError(f"{where} names a task twice.")
        curves = _with_groups(curves, [name for name, weight in named.items() if weight > 0], where)
        weights = {name: named.get(name, 0.0) for name in (*curves.tasks, *curves.unfitted)}
    if not (positive := {name: weight for name, weight in weights.items() if weight > 0}):
        raise TokenBudgetError("The mix gives no task a positive weight.")
    if lacking := next((name for name in positive if name in curves.unfitted), None):
        raise TokenBudgetError(f"{curves.unfitted[lacking]}\nOr leave {lacking} out with --mix.")
    if unscored := [name for name in positive if name in curves.unscored]:
        others = f"\nOr leave {', '.join(unscored)} out with --mix." if len(unscored) < len(positive) else ""
        raise TokenBudgetError("\n".join(map(says_nothing, unscored[:5])) + others)
    if max(positive.values()) > 1e15 * min(*positive.values(), 1):
        raise TokenBudgetError("The weights of the mix are too large, or too far apart.")
    return curves, positive


def _with_groups(curves: Curves, names: list[str], where: str) -> Curves:
    if not (groups := [name for name in names if name in curves.groups]):
        return curves
    refuse_overlap({name: set(curves.subtasks_of(name) if name in groups else [name]) for name in names}, where)
    for name in groups:
        curves = curves.with_group(name)
    return curves


def refuse_overlap(parts: Mapping[str, set[str]], where: str) -> None:
    """`parts` has the tasks that each name of a mix stands for."""
    for one, other in combinations(parts, 2):
        if both := parts[one] & parts[other]:
            raise TokenBudgetError(f"{where} names {one} and {other}, which both hold {min(both)}. Leave one out.")


def group_shares(curves: Curves) -> Iterator[str]:
    for name, parts in curves.provenance.groups:
        least, most = (pick(share for _, share in parts) for pick in (min, max))
        shares = "equal shares" if most - least < 1e-9 else f"{least:.1%} to {most:.1%}, by the questions asked of each"
        yield f"{name} is planned as one task, in which its {len(parts)} subtasks have {shares}."


def default_shares(weights: Mapping[str, float]) -> Iterator[str]:
    """How the shares were made, where nobody gave a mix."""
    if len(set(weights.values())) > 1:
        yield "No --mix was given, so the tasks' shares of the traffic come from the source's weights."
    elif len(weights) > 1:
        yield f"No --mix was given, so each of the {len(weights)} tasks has an equal share of the traffic."


def swollen_groups(curves: Curves, weights: Mapping[str, float]) -> Iterator[str]:
    """Warnings of groups whose subtasks each took a full share, beside other tasks."""
    for name in curves.groups:
        if 1 < len(own := weights.keys() & set(curves.subtasks_of(name))) < len(weights):
            share = sum(weights[task] for task in own) / sum(weights.values())
            yield (
                f"The {len(own)} subtasks of {name} each count as a task, so together they are {share:.0%} of the "
                f"traffic. To plan the group as one task, name it in the mix, as in --mix {name}=1,"
                f"{min(weights.keys() - own)}=1."
            )
