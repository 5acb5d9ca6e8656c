"""The rows of delimited text and of JSON Lines, each with the number of the line that it starts on."""

import csv
import json
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from pydantic_core import from_json

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.stored import DEEPEST, OverTheLimitError, parse_json
from tokenbudget.basics.text import lines_of

MOST_ROW_VALUES = 20_000_000
LARGEST_CELL = 2**26  # characters; a cell may hold a whole conversation
JsonRow = tuple[int, dict[str, Any]]


def delimited_rows(
    text: str, delimiter: str, path: Path, strict: bool = False, skip: int = 0
) -> Iterator[tuple[int, list[str]]]:
    """The rows after the first `skip` lines, less blank ones. Cells are as written, less the spaces before them."""
    csv.field_size_limit(max(csv.field_size_limit(), LARGEST_CELL))
    file = islice(lines_of(text), skip, None)
    reader, number = csv.reader(file, delimiter=delimiter, skipinitialspace=True, strict=strict), skip + 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield number, cells
            number = skip + reader.line_num + 1
    except csv.Error as error:
        raise TokenBudgetError(f"{path}, line {number}: not valid CSV, so not a table ({error}).") from None


def is_a_json_list(text: str) -> bool:
    return bool(re.match(r"\s*\[\s*\{", text))


def json_rows(text: str, path: Path, deepest: int = DEEPEST) -> Iterator[JsonRow]:
    """The rows of JSON Lines, or of one list of objects, which are numbered by their place in it."""
    if not is_a_json_list(text):
        yield from json_lines(lines_of(text), path, deepest)
        return
    try:
        yield from enumerate(map(_an_object, parse_json(text, MOST_ROW_VALUES, deepest)), 1)
    except ValueError as error:
        raise _not_json(path, 1, error) from None


def json_lines(lines: Iterable[str], path: Path, deepest: int = DEEPEST) -> Iterator[JsonRow]:
    for number, line in enumerate(lines, 1):
        if not (line := line.rstrip()):
            continue
        # Checking the limits takes longer than parsing, and a short line with few brackets cannot pass them.
        is_small = len(line) < MOST_ROW_VALUES and line.count("{") + line.count("[") < deepest
        try:
            yield number, _an_object(_parse_small(line) if is_small else parse_json(line, MOST_ROW_VALUES, deepest))
        except ValueError as error:
            raise _not_json(path, number, error) from None


def _parse_small(line: str) -> Any:
    """Pydantic's parser is three times as quick. Python's also takes half a surrogate pair, and words the errors."""
    try:
        return from_json(line)
    except (ValueError, TypeError):
        return json.loads(line)


def _an_object(found: Any) -> dict[str, Any]:
    if not isinstance(found, dict):
        raise ValueError("each line must hold one object, in braces")
    return found


def _not_json(path: Path, number: int, error: ValueError) -> TokenBudgetError:
    if isinstance(error, OverTheLimitError):
        return TokenBudgetError(f"{path}, line {number}: {error}, which is the limit.")
    return TokenBudgetError(
        f"{path}, line {number}: not valid JSON Lines, where a JSON object is needed for each row ({error})."
    )
