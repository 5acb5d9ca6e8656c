"""The rows of delimited text and of JSON Lines, each with the number of the line that it starts on."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.stored import DEEPEST, parse_json

MOST_ROW_VALUES = 20_000_000
JsonRow = tuple[int, dict[str, Any]]


def delimited_rows(
    text: str, delimiter: str, path: Path, strict: bool = False, skip: int = 0
) -> Iterator[tuple[int, list[str]]]:
    """The rows after the first `skip` lines, less blank ones. Cells are as written, less the spaces before them."""
    file = io.StringIO(text)
    for _ in range(skip):
        file.readline()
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
    is_list = is_a_json_list(text)
    for number, line in enumerate([text] if is_list else text.split("\n"), 1):
        if not line.strip():
            continue
        try:
            found = parse_json(line, MOST_ROW_VALUES, deepest)
            rows = list(enumerate(found, 1)) if is_list else [(number, found)]
            if not all(isinstance(row, dict) for _, row in rows):
                raise ValueError("each line must hold one object, in braces")
        except ValueError as error:
            problem = f"not valid JSON Lines, where a JSON object is needed for each row ({error})"
            raise TokenBudgetError(f"{path}, line {number}: {problem}.") from None
        yield from rows
