"""The tasks that all candidates are judged on, so that none wins by lacking a hard one."""

from collections.abc import Collection, Mapping

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import find_task, name_key
from tokenbudget.curves import Curves
from tokenbudget.planning.workload import Workload


def common_mix(curves: Mapping[str, Curves], workload: Workload) -> tuple[dict[str, float] | None, list[str]]:
    """The mix to plan all for, and warnings. It is None where the options as they stand give all the same mix."""
    usable = {candidate: _usable(own) for candidate, own in curves.items()}
    wanted, is_stated = _wanted(curves, workload)
    lacking = {task: [name for name, own in usable.items() if name_key(task) not in own] for task in wanted}
    if not (mix := {task: weight for task, weight in wanted.items() if not lacking[task]}):
        has = "; ".join(f"{name} has {', '.join(list(own.tasks)[:10]) or 'none'}" for name, own in curves.items())
        raise TokenBudgetError(f"No task of the mix was measured for every candidate: {has}.")
    if not is_stated:
        _refuse_different_weights(curves, mix)
    warnings = [
        f"{task} is left out of the comparison, since it has no usable curve for {', '.join(names)}."
        for task, names in lacking.items()
        if names
    ]
    is_alike = is_stated or all(_weights(own) == _weights(next(iter(curves.values()))) for own in curves.values())
    return None if is_alike and not warnings else mix, warnings


def _refuse_different_weights(curves: Mapping[str, Curves], tasks: Collection[str]) -> None:
    """The order of the candidates would otherwise decide the mix."""
    by_key = {name: {name_key(task): weight for task, weight in _weights(own).items()} for name, own in curves.items()}
    weights = {name: np.array([own.get(name_key(task), 1.0) for task in tasks]) for name, own in by_key.items()}
    (first, expected), *others = weights.items()
    for name, own in others:
        if not np.allclose(own / (own.sum() or 1), expected / (expected.sum() or 1)):
            raise TokenBudgetError(f"{first} and {name} weight their tasks differently. Give one mix with --mix.")


def _usable(curves: Curves) -> set[str]:
    groups = (name for name, group in curves.groups.items() if group.tasks)
    return {name_key(name) for name in (*curves.tasks, *groups) if name not in curves.unscored}


def _weights(curves: Curves) -> dict[str, float]:
    return {name: task.weight for name, task in curves.tasks.items()} | dict.fromkeys(curves.unfitted, 1.0)


def _wanted(curves: Mapping[str, Curves], workload: Workload) -> tuple[dict[str, float], bool]:
    """The positive weights of the user's mix, or of a log's, or else of the sources. And whether a mix was stated."""
    known: dict[str, tuple[str, float]] = {}
    for own in curves.values():
        for name, weight in _weights(own).items():
            if not known.get(name_key(name), (name, 0))[1]:  # a task that any of them weights is wanted
                known[name_key(name)] = name, weight
    weights = dict(known.values())
    log = workload.log_with_tasks
    if stated := workload.mix or (log.mix if log else None):
        names = [*weights, *(group for own in curves.values() for group in own.groups)]
        weights = {find_task(name, names, "the mix"): weight for name, weight in stated.items()}
    return {name: weight for name, weight in weights.items() if weight > 0}, bool(stated)
