"""Versioned JSON files. Each format counts its own versions."""

import json
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.text import read_text
from tokenbudget.basics.validation import Model, validate

RESULTS_FORMAT = 6  # here, since the harness writes it and planning reads it without the harness
MANIFEST_FORMAT = 4  # likewise, of sweep.json
SHARED_FORMAT = 1  # of what `share` adds to its copies
LOG_FORMAT = 3  # of the middleware's log
LARGEST_STORED_BYTES = 32 * 2**20
MOST_VALUES = 1_000_000
DEEPEST = 32


class OverTheLimitError(ValueError):
    """The JSON may be valid, but is too large or too deep."""


class Stored(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    def to_json(self) -> str:
        """The text to store."""
        return self.model_dump_json(indent=2) + "\n"


def check_format(record: Any, where: object, newest: int) -> None:
    number = record.get("format") if isinstance(record, dict) else None
    if not isinstance(number, int):
        raise TokenBudgetError(f"{where} has no format number, so tokenbudget did not write it.")
    if number > newest:
        raise TokenBudgetError(
            f"{where} has format {number}, and this version reads up to {newest}. Upgrade tokenbudget."
        )


def parse_json(text: str, most_values: int = MOST_VALUES, deepest: int = DEEPEST) -> Any:
    """Raises ValueError with the reason."""
    try:
        record = json.loads(text)
    except RecursionError:
        raise OverTheLimitError(f"it is nested more than {deepest} deep") from None
    level, values = [record], 0
    for _ in range(deepest):
        nests = [item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list)]
        if (values := values + sum(map(len, nests))) > most_values:
            raise OverTheLimitError(f"it has more than {most_values:,} values")
        if not (level := [item for nest in nests for item in nest]):
            return record
    raise OverTheLimitError(f"it is nested more than {deepest} deep")


def is_torn(path: Path) -> bool:
    """Whether a JSON file that we wrote was cut short or filled with NULs."""
    try:
        json.loads(path.read_bytes().decode())
    except FileNotFoundError:
        return False
    except ValueError:
        return True
    return False


def read_stored(model: type[Model], path: Path, what: str) -> Model:
    text = read_text(path, LARGEST_STORED_BYTES)
    try:
        record = parse_json(text)
    except json.JSONDecodeError as error:
        raise TokenBudgetError(f"{path} is not valid JSON ({error}). Expected {what}.") from None
    except ValueError as error:
        raise TokenBudgetError(f"{path} is not {what}: {error}.") from None
    check_format(record, path, model.model_fields["format"].default)
    return validate(model, record, f"{path} is not {what}")
