"""The candidates that a command line names."""

from collections.abc import Callable, Sequence
from pathlib import Path

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import name_key
from tokenbudget.curves import Curves
from tokenbudget.measurements.candidate_folders import candidates_in
from tokenbudget.measurements.sheet import labels_in
from tokenbudget.measurements.sources import is_table

Fit = Callable[[str, dict[str, str]], Curves]  # from a source, and a further condition on a table's rows


def named_candidates(
    arguments: Sequence[str], by: str | None, where: dict[str, str], fit: Fit
) -> tuple[dict[str, Curves], dict[str, str]]:
    """The candidates' curves, and the reason for each candidate of a sweep or a table that has none.

    An argument is NAME=SOURCE or a source alone, which is named by its model, or by its folder where that is clearer.
    """
    found: list[tuple[str | None, str, Curves]] = []
    unusable, has_tables = {}, False
    for argument in arguments:
        name, source = _name_and_source(argument)
        path, prefix = Path(source).expanduser(), f"{name}/" if name else ""
        several: dict[str, tuple[str, dict[str, str]]] = {
            own: (str(each), {}) for own, each in candidates_in(path).items()
        }
        if by and is_table(path):
            several, has_tables = {label: (source, {by: label}) for label in labels_in(path, by, where)}, True
        for own, asked in several.items():
            try:
                found.append((prefix + own, own, fit(*asked)))
            except TokenBudgetError as error:
                unusable[prefix + own] = str(error)
        if not several:
            found.append((name, path.stem if path.is_file() else path.resolve().name, fit(source, {})))
    if by and not has_tables:
        raise TokenBudgetError("--by tells the candidates of a table apart, and no source is a table.")
    if not found:
        raise TokenBudgetError("\n".join(f"{name}: {reason}" for name, reason in unusable.items()))
    models = [curves.provenance.model for _, _, curves in found]
    names = [
        name or (model if model and models.count(model) == 1 else place)
        for (name, place, _), model in zip(found, models, strict=True)
    ]
    if twice := next((name for name in names if [*map(name_key, names)].count(name_key(name)) > 1), None):
        raise TokenBudgetError(f"Two candidates are called {twice}. Name each, as in NAME=SOURCE.")
    return {name: curves for name, (_, _, curves) in zip(names, found, strict=True)}, unusable


def _name_and_source(argument: str) -> tuple[str | None, str]:
    """A folder's own name may hold an equals sign."""
    name, equals, source = argument.partition("=")
    return (name, source) if equals and name and not Path(argument).expanduser().exists() else (None, argument)


def named_profiles(arguments: Sequence[str]) -> tuple[dict[str, str], str | None]:
    """The profiles by candidate, and the one for all the others."""
    pairs = [_name_and_source(argument) for argument in arguments]
    if len(by_name := dict(pairs)) < len(pairs):
        raise TokenBudgetError("Give each candidate one profile, as in --profile NAME=FILE.")
    return {name: file for name, file in by_name.items() if name}, by_name.get(None)
