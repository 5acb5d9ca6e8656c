"""A sweep's `focus`: the options of `solve`, and when to stop."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from tokenbudget.basics.validation import Positive
from tokenbudget.planning.plan_options import AboveZero, NotNegative, Options, parse_mix

ACCURACY_AT_STAKE = 0.0002


class FocusOptions(Options):
    mix: Annotated[
        dict[str, NotNegative] | None, BeforeValidator(lambda mix: parse_mix(mix) if isinstance(mix, str) else mix)
    ] = None
    tolerance: NotNegative | None = None  # of J or, under a latency limit, of accuracy
    max_tokens: Positive | None = None
    max_minutes: AboveZero | None = None

    @property
    def planning(self) -> dict[str, Any]:
        """The options of `solve` that were given."""
        return self.model_dump(mode="json", include=self.model_fields_set & Options.model_fields.keys())

    @property
    def unit(self) -> float:
        """What all the accuracy there is would be worth, in the tolerance's units."""
        return 1.0 if self.goal.has_limit else self.alpha

    @property
    def accuracy_tolerance(self) -> float:
        return ACCURACY_AT_STAKE if self.tolerance is None else self.tolerance / self.unit
