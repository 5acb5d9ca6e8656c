"""A plan as the request fields that vLLM's OpenAI-compatible server takes."""

import re
import shlex
from bisect import bisect_right
from pathlib import Path
from typing import Annotated, Any, Literal, Self, cast

from pydantic import BaseModel, ConfigDict, Field, JsonValue, model_validator

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import find_task
from tokenbudget.basics.provenance import MeasuredClose
from tokenbudget.basics.stored import Stored, read_stored
from tokenbudget.basics.validation import Count, validate
from tokenbudget.classifying.classifier import Classifier
from tokenbudget.policies.serve_flags import with_restart_flags

BUDGET, TEMPLATE = "thinking_token_budget", "chat_template_kwargs"
TASK_HEADER, BUDGET_HEADER, GUESS_HEADER = "X-Task", "X-Thinking-Budget", "X-Task-Guessed"
CLOSED_BY_HEADER = "X-Thought-Closed-By"
MIDDLEWARE = "tokenbudget.serving.BudgetMiddleware"
ANSWER_TOKENS = 1024
MARKER_TOKENS = 8  # room for the markers, their line breaks and the end of the turn
USUAL_CLOSE_TOKENS = 4  # of those
GPT_OSS = re.compile(r"(?i)gpt[-_]?oss")
LARGEST_BUDGET = 10**9 + MARKER_TOKENS
Budget = Annotated[Count, Field(le=LARGEST_BUDGET)]
_NO_NUMBER = re.compile(
    r"model|messages|prompt|user|metadata|stop.*|stream.*|tool.*|reasoning.*|.*_(format|bias|ids|outputs)"
)
LogCost = Annotated[float, Field(ge=-500, le=500)]


class _TaskFields(BaseModel):
    """What vLLM accepts of the fields that a policy writes into requests."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Annotated[float, Field(ge=-1e18, le=1e18)]]

    thinking_token_budget: Annotated[Budget, Field(strict=True)]
    max_tokens: Annotated[int, Field(strict=True, ge=1, le=2 * LARGEST_BUDGET)] = 1
    chat_template_kwargs: dict[str, JsonValue] = {}
    n: Annotated[int, Field(ge=1, le=16_384)] = 1
    seed: Annotated[int, Field(ge=-(2**63), lt=2**63)] = 0
    priority: Annotated[int, Field(ge=-(2**63), lt=2**63)] = 0
    min_tokens: Budget = 0
    temperature: Annotated[float, Field(ge=0, le=2)] = 1
    top_p: Annotated[float, Field(gt=0, le=1)] = 1
    top_k: Annotated[int, Field(ge=-1, le=10**9)] = 0
    min_p: Annotated[float, Field(ge=0, le=1)] = 0
    repetition_penalty: Annotated[float, Field(gt=0, le=1e9)] = 1
    presence_penalty: Annotated[float, Field(ge=-2, le=2)] = 0
    frequency_penalty: Annotated[float, Field(ge=-2, le=2)] = 0

    @model_validator(mode="after")
    def _are_numbers_in_a_request(self) -> Self:
        if others := [name for name in self.model_extra or () if _NO_NUMBER.fullmatch(name)]:
            raise ValueError(f"a request's {others[0]} is no number, so a policy cannot set it")
        return self


class Ladder(Stored):
    """Rungs of budgets from the fastest to the most accurate, and where a plan stands on them at each load."""

    log_costs: tuple[LogCost, ...]  # of each rung: the logarithm of roughly what its budgets do to latency
    in_flight: tuple[Count, ...]  # entry i of `log_cost_by_load` applies once in_flight[i] others are in flight
    log_cost_by_load: tuple[LogCost, ...]  # it may lie beyond either end of the ladder

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        check_levels(self.in_flight)
        if not self.log_costs or list(self.log_costs) != sorted(self.log_costs):
            raise ValueError("log_costs must hold a rung, and never fall")
        if not 0 < len(self.in_flight) == len(self.log_cost_by_load):
            raise ValueError("it needs one of log_cost_by_load for each of in_flight")
        return self

    def planned_log_cost(self, in_flight: int) -> float:
        return self.log_cost_by_load[bisect_right(self.in_flight, in_flight) - 1]

    def rung(self, in_flight: int, correction: float) -> int:
        return max(0, bisect_right(self.log_costs, self.planned_log_cost(in_flight) + correction + 1e-9) - 1)


class Steering(Ladder):
    """What a governor needs to hold a latency limit."""

    limits_s: Annotated[dict[Literal["mean", "p95"], Annotated[float, Field(gt=0)]], Field(min_length=1)]
    budgets: dict[str, tuple[Budget, ...]]  # by task and rung
    accuracy: dict[str, tuple[float, ...]]  # that the curves expect of those budgets, for the tasks that were planned

    def covers(self, task: str) -> bool:
        budgets = self.budgets.get(task, ())
        return len(budgets) == len(self.accuracy.get(task, budgets)) == len(self.log_costs)

    def largest_budget(self, rung: int) -> int:
        return max(budgets[rung] for budgets in self.budgets.values())

    def accuracy_at(self, task: str, budget: int) -> float:
        """Between the task's two nearest budgets on the ladder, it is taken as a straight line."""
        budgets, accuracy = self.budgets[task], self.accuracy[task]
        above = bisect_right(budgets, budget)
        if above in (0, len(budgets)):
            return accuracy[0 if above == 0 else -1]
        part = (budget - budgets[above - 1]) / (budgets[above] - budgets[above - 1])
        return accuracy[above - 1] + part * (accuracy[above] - accuracy[above - 1])


class Policy(Stored):
    """A plan in the form that a server reads.

    `tasks` has each task's request fields, with its budget in tokens. `server_flags` are for `vllm serve`, and
    `deadline_s` is the limit on the p95, in seconds. docs/formats.md describes every field.
    """

    format: Literal[1, 2, 3, 4, 5] = 5
    tasks: dict[str, dict[str, int | float | dict[str, JsonValue]]]
    server_flags: tuple[str, ...]
    notes: tuple[str, ...]
    model: str | None = None
    fallback_budget: Budget | None = None  # for a request of no known task; where None, the largest of the tasks'
    in_flight: tuple[Count, ...] = ()  # entry i of `budgets_by_load` applies once in_flight[i] others are in flight
    budgets_by_load: dict[str, tuple[Budget, ...]] = {}
    steering: Steering | None = None
    deadline_s: Annotated[float, Field(gt=0)] | None = None  # the p95 that the middleware holds by closing thoughts
    caps_answers: bool = True  # whether the middleware gives a task's max_tokens to chat and Responses requests
    classifier: Classifier | None = None
    close: MeasuredClose | None = None  # the middleware writes its closing_text, and then the template's own close

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if not self.tasks:
            raise ValueError("it has no task")
        for name, fields in self.tasks.items():
            try:
                validate(_TaskFields, fields, name)
            except TokenBudgetError as error:
                raise ValueError(str(error)) from None
            if len(self.budgets_by_load.get(name, ())) != len(self.in_flight):
                raise ValueError(f"{name} needs one of budgets_by_load for each of in_flight")
        for name in (*self.tasks, *self.steering.budgets, *self.steering.accuracy) if self.steering else ():
            if self.steering and not self.steering.covers(name):
                raise ValueError(f"{name} needs one of steering's budgets and accuracies for each of its log_costs")
        if self.classifier and (unknown := set(self.classifier.tasks) - {None, *self.tasks}):
            raise ValueError(f"its classifier finds {unknown.pop()}, which is not among its tasks")
        check_levels(self.in_flight)
        return self

    @classmethod
    def read(cls, path: str | Path) -> "Policy":
        """Open the policy that is stored at `path`."""
        return read_stored(cls, Path(path), "a policy from `tokenbudget policy`")

    def with_deadline(self, p95_s: float) -> "Policy":
        """The same budgets under another limit on the p95. A limit on the mean stays."""
        steering = self.steering
        if steering and "p95" in steering.limits_s:
            steering = steering.model_copy(update={"limits_s": steering.limits_s | {"p95": p95_s}})
        return self.model_copy(update={"deadline_s": p95_s, "steering": steering})

    @property
    def command_line(self) -> str:
        return shlex.join(self.server_flags)

    def serve_command(self, path: str = "policy.json") -> str:
        """The shell command that starts vLLM with this policy, which must be stored at `path`."""
        command = [
            "vllm",
            "serve",
            self.model or "MODEL",
            *with_restart_flags(self.server_flags),
            "--middleware",
            MIDDLEWARE,
        ]
        return f"TOKENBUDGET_POLICY={shlex.quote(path)} {shlex.join(command)}"

    def guess(self, request: dict[str, Any]) -> str | None:
        """The task that the JSON body `request` resembles. None if there is none, or if there is no classifier."""
        return self.classifier.guess(request) if self.classifier else None

    def fields(self, task: str | None, in_flight: int | None = None) -> dict[str, Any]:
        """The request fields for one of `tasks`. None gives the fallback, which shrinks as the largest budget does."""
        if in_flight is not None and (isinstance(in_flight, bool) or not in_flight >= 0):
            raise TokenBudgetError(f"in_flight is {in_flight!r}; it counts the other requests on the server.")
        if task is None:
            largest = max(self.tasks, key=lambda name: self.budget(name, in_flight))
            fields = with_budget(self._with_shared_template(self.tasks[largest]), self.budget(None, in_flight))
        else:
            fields = with_budget(self.tasks[task], self.budget(task, in_flight))
        effort = harmony_effort(fields, f"{self.model} {self.command_line}")
        return fields | ({"reasoning_effort": effort} if effort else {})

    def budgets_in_force(self, task: str) -> tuple[str, tuple[int, ...]]:
        """Where in the file the middleware takes a task's budgets from, and what stands there."""
        if self.steering:
            return f"steering.budgets.{task}", self.steering.budgets[task]
        if self.in_flight:
            return f"budgets_by_load.{task}", self.budgets_by_load[task]
        return f"tasks.{task}.{BUDGET}", (self.budget(task),)

    def _with_shared_template(self, fields: dict[str, Any]) -> dict[str, Any]:
        """One task's reasoning effort is not for the requests of no known task."""
        first, *others = (cast(dict[str, Any], each.get(TEMPLATE, {})) for each in self.tasks.values())
        shared = dict(pair for pair in first.items() if all(pair in other.items() for other in others))
        return {key: value for key, value in fields.items() if key != TEMPLATE} | ({TEMPLATE: shared} if shared else {})

    def budget(self, task: str | None, in_flight: int | None = None) -> int:
        if task is None:
            largest = max(self.budget(name, in_flight) for name in self.tasks)
            if self.fallback_budget is not None and (not self.in_flight or in_flight is None):
                return self.fallback_budget
            return self.fallback_within(largest)
        if in_flight is None or not self.in_flight:
            return cast(int, self.tasks[task][BUDGET])
        return self.budgets_by_load[task][bisect_right(self.in_flight, in_flight) - 1]

    def fallback_within(self, largest: int) -> int:
        return largest if self.fallback_budget is None else min(self.fallback_budget, largest)

    def apply(self, task: str, request: dict[str, Any], in_flight: int | None = None) -> dict[str, Any]:
        """The JSON body `request` of a chat completion, with the fields of `task` in place of its own.

        `in_flight` counts the other requests on that server, running or waiting.
        """
        fields = self.fields(find_task(task, self.tasks, "the policy"), in_flight)
        if TEMPLATE in fields:
            fields[TEMPLATE] = (request.get(TEMPLATE) or {}) | fields[TEMPLATE]
        return request | fields


def harmony_effort(fields: dict[str, Any], model_names: str) -> str | None:
    """The effort that gpt-oss was measured at. vLLM does not use its chat template, so it needs a field of its own."""
    effort = fields.get(TEMPLATE, {}).get("reasoning_effort")
    return effort if effort in ("low", "medium", "high") and GPT_OSS.search(model_names) else None


def room_for(close: MeasuredClose | None) -> int:
    """The tokens that a reply takes beside its thought and its answer."""
    return MARKER_TOKENS + beyond_the_usual_close(close.tokens if close else 0)


def beyond_the_usual_close(close_tokens: int) -> int:
    return max(0, close_tokens - USUAL_CLOSE_TOKENS)


def answer_allowance(fields: dict[str, Any]) -> int:
    """What a task's max_tokens leaves after its thought. A budget that was raised past it by hand leaves the usual."""
    left: int = fields["max_tokens"] - fields[BUDGET] if "max_tokens" in fields else 0
    return left if left > 0 else ANSWER_TOKENS


def with_budget(fields: dict[str, Any], budget: int) -> dict[str, Any]:
    """The answer keeps its allowance."""
    room = {"max_tokens": budget + answer_allowance(fields)} if "max_tokens" in fields else {}
    return fields | {BUDGET: budget} | room


def check_levels(in_flight: tuple[int, ...]) -> None:
    if in_flight and (in_flight[0] != 0 or list(in_flight) != sorted(set(in_flight)) or in_flight[-1] > 10**6):
        raise ValueError("in_flight must rise from 0 to at most a million")
