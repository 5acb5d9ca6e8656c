"""Versioned JSON files. Each format counts its own versions."""

import json
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.text import read_text
from tokenbudget.basics.validation import Model, validate

RESULTS_FORMAT = 1  # here, since the harness writes it and planning reads it without the harness


class Stored(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    def to_json(self) -> str:
        return self.model_dump_json(indent=2) + "\n"


def check_format(record: Any, where: object, newest: int) -> None:
    number = record.get("format") if isinstance(record, dict) else None
    if not isinstance(number, int):
        raise TokenBudgetError(f"{where} has no format number, so tokenbudget did not write it.")
    if number > newest:
        raise TokenBudgetError(
            f"{where} has format {number}, and this version reads up to {newest}. Upgrade tokenbudget."
        )


def read_stored(model: type[Model], path: Path, what: str) -> Model:
    text = read_text(path)
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise TokenBudgetError(f"{path} is not valid JSON ({error}). Expected {what}.") from None
    check_format(record, path, model.model_fields["format"].default)
    return validate(model, record, f"{path} is not {what}")
