"""Pydantic models whose errors read as one plain message."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from tokenbudget.basics.errors import TokenBudgetError


def is_whole_number(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _not_a_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed")
    return value


Count = Annotated[int, BeforeValidator(_not_a_boolean), Field(ge=0)]
Positive = Annotated[int, BeforeValidator(_not_a_boolean), Field(ge=1)]
Real = Annotated[float, BeforeValidator(_not_a_boolean), Field(allow_inf_nan=False)]


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


Model = TypeVar("Model", bound=BaseModel)


def validate(model: type[Model], data: Any, where: str) -> Model:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        if error.error_count() > 50_000:  # even listing them would take long
            raise TokenBudgetError(f"{where}: {error.error_count():,} values are missing or wrong.") from None
        problems = list(dict.fromkeys(_explain(model, problem) for problem in error.errors()[:100]))
        raise TokenBudgetError(f"{where}: {'; '.join(problems[:5])}") from None


def suggest(word: str, known: Iterable[str]) -> str:
    known = list(known)
    close = get_close_matches(word, known, n=1)
    return f"did you mean {close[0]}?" if close else f"choose from {', '.join(known)}"


def _explain(model: type[BaseModel], problem: Mapping[str, Any]) -> str:
    place = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        return f"unknown key {place} ({suggest(str(problem['loc'][-1]), _keys_at(model, problem['loc'][:-1]))})"
    if problem["type"] == "missing":
        return f"{place} is missing"
    reason = problem["msg"].removeprefix("Value error, ")
    return f"{place} is {problem['input']!r:.80}: {reason[0].lower()}{reason[1:]}" if place else reason


def _keys_at(model: type[BaseModel], path: tuple[str | int, ...]) -> Iterable[str]:
    for step in path:
        if field := model.model_fields.get(str(step)):
            nested = (field.annotation, *get_args(field.annotation))
            model = next((kind for kind in nested if isinstance(kind, type) and issubclass(kind, BaseModel)), model)
    return model.model_fields
