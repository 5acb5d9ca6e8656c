"""A sweep's YAML configuration."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.numerals import Notation
from tokenbudget.basics.stored import check_format
from tokenbudget.basics.validation import Count, Positive, Real, Strict, validate
from tokenbudget.basics.yaml_reader import read_yaml
from tokenbudget.engines.extras import SERVER_ENGINE
from tokenbudget.focus.focus_options import FocusOptions
from tokenbudget.harness.enforcement import check_model_args
from tokenbudget.profiles.probe import PROBE_SECONDS

_NUMBER_OR_FLAG = re.compile(r"(?i)\d+(\.\d+)?|true|false")
_NAMING_KEY = re.compile("pretrained|revision|token$|device|^model$")
_TEXT_KEYS = ("pretrained", "model", "wait_text", "closing_text", "answer_prefix", "until")
DEFAULT_GRID = (0, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 8192, 16384)


def _one_line(value: Any) -> str:
    if isinstance(value, list | dict | bool) or "\n" in str(value):
        raise ValueError("one line of text is needed")
    return str(value)


def as_mapping(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    from lm_eval.utils import simple_parse_args_string

    return simple_parse_args_string(value)


def _grids(value: Any) -> Any:
    """One grid or one for each task, as a mapping; budgets may be written like 1k."""
    grids = value if isinstance(value, dict) else {"default": value}
    if not all(isinstance(grid, list | tuple) for grid in grids.values()):
        raise ValueError("give a list such as [0, 32, 128], or one list for each task")
    notation = Notation.of((), (str(budget) for grid in grids.values() for budget in grid))
    return {
        name: [notation.read(str(budget), whole=True) if isinstance(budget, str) else budget for budget in grid]
        for name, grid in grids.items()
    }


def _by_task(value: Any) -> Any:
    return value if isinstance(value, dict) else {"default": value}


EngineName = Annotated[Literal["vllm", "hf", "local-completions"], BeforeValidator(lambda name: str(name).lower())]
OneLine = Annotated[str, BeforeValidator(_one_line)]
Arguments = Annotated[dict[str, Any], BeforeValidator(as_mapping)]
BudgetGrid = Annotated[tuple[Count, ...], Field(min_length=1), AfterValidator(lambda grid: tuple(sorted(set(grid))))]
UserPath = Annotated[Path, BeforeValidator(_one_line), AfterValidator(Path.expanduser)]
SbatchOptions = tuple[Annotated[OneLine, Field(pattern=r"^--")], ...]


class Slurm(Strict):
    partition: OneLine | None = None
    account: OneLine | None = None
    gpu_type: OneLine | None = None
    time: OneLine = "04:00:00"
    concurrency: Positive | None = None
    cpus: Positive | None = None  # by default four for each GPU
    memory: OneLine | None = None
    report_partition: OneLine | None = None  # the report needs no GPU
    options: SbatchOptions = ()  # more sbatch options for the shards
    report_memory: OneLine | None = None  # by default `memory`
    report_options: SbatchOptions | None = None  # by default those of `options` that do not concern GPUs or nodes
    setup: str = ""  # shell lines that run first, such as `module load cuda`


class Config(Strict):
    format: Literal[1, 2, 3, 4, 5] = 5
    model: EngineName = "vllm"
    model_args: Arguments
    tasks: Annotated[
        tuple[str, ...],
        BeforeValidator(lambda names: re.split(r"\s*,\s*", names) if isinstance(names, str) else names),
    ] = ()
    requests: UserPath | None = None  # a file of chat requests, in place of tasks
    grader: Annotated[dict[str, OneLine], BeforeValidator(_by_task)] = {}  # of those; one, or one for each task
    budgets: Annotated[dict[str, BudgetGrid], BeforeValidator(_grids)] = {}
    questions: Positive = 250
    repeats: Positive = 3
    latency_questions: Count = 5
    profile_seconds: Annotated[Real, Field(ge=0)] = PROBE_SECONDS  # on vLLM; 0 measures no profile
    focus: dict[str, Any] | None = None  # as written; `focus_options` is the checked form
    as_served: bool = False  # measure what a server with the middleware generates
    gen_kwargs: Arguments = {}
    output: UserPath
    seed: Count = 0
    include_path: UserPath | None = None
    confirm_run_unsafe_code: bool | None = None  # for a task that executes replies; by default it asks
    questions_per_shard: Positive = 50
    slurm: Slurm = Slurm()
    report: dict[str, Any] = {}  # options of `tokenbudget report`, for the job that follows the array

    @property
    def focus_options(self) -> FocusOptions:
        return validate(FocusOptions, self.focus or {}, "focus")

    @property
    def report_options(self) -> dict[str, Any]:
        """A focused sweep's report is for its focus, unless `report` says otherwise."""
        focus = {key: value for key, value in (self.focus or {}).items() if key in self.focus_options.planning}
        report = {key.replace("-", "_"): value for key, value in self.report.items()}
        goals = {"alpha", "max_latency", "max_p95"}
        return {key: value for key, value in focus.items() if key not in goals or not goals & report.keys()} | report

    @model_validator(mode="before")
    @classmethod
    def _serves_requests(cls, given: Any) -> Any:
        return {"as_served": True} | given if isinstance(given, dict) and given.get("requests") else given

    @model_validator(mode="after")
    def _has_tasks_or_requests(self) -> "Config":
        if self.requests and self.tasks:
            raise ValueError("`requests` takes the place of `tasks`; give one")
        if not self.requests and not self.tasks:
            raise ValueError("tasks is missing; give it, or a file of `requests`")
        if self.grader and not self.requests:
            raise ValueError("`grader` is for a file of `requests`; a task names its own")
        if self.requests and not self.grader:
            raise ValueError(
                "`requests` needs a `grader`, which reads the answers: number, choice, math, literal or text"
            )
        if self.requests and not self.as_served:
            raise ValueError("`requests` are measured as the server runs them, so leave out as_served")
        return self

    @field_validator("focus")
    @classmethod
    def _is_written_like_options(cls, focus: dict[str, Any] | None) -> dict[str, Any] | None:
        if focus and isinstance(focus.get("profile"), dict):
            raise ValueError("its profile is the name of a file")
        return None if focus is None else {key.lower().replace("-", "_"): value for key, value in focus.items()}

    @model_validator(mode="after")
    def _can_focus(self) -> "Config":
        if self.gen_kwargs.get("thinking_off") and self.focus is not None:
            raise ValueError("with thinking_off there is one budget, and nothing to focus; move the focus to `report`")
        if self.focus is None or (focus_options := self.focus_options).profile:
            return self
        if not self.latency_questions:
            raise ValueError("a focus needs latency_questions above 0, or a profile")
        if focus_options.server == "batching" and focus_options.batch_slowdown is None and self.model != "vllm":
            raise ValueError("a focus on a batching server needs a profile, which only `model: vllm` measures")
        return self

    @field_validator("model_args")
    @classmethod
    def _names_a_model(cls, arguments: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
        if info.data.get("model") != SERVER_ENGINE and not isinstance(arguments.get("pretrained"), str):
            raise ValueError("it needs `pretrained`")
        return arguments

    @field_validator("model_args", "gen_kwargs")
    @classmethod
    def _reads_none_as_lm_eval_does(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        """YAML's word for it is null."""
        return {key: None if value == "None" and key not in _TEXT_KEYS else value for key, value in arguments.items()}

    @model_validator(mode="after")
    def _describes_a_server(self) -> "Config":
        """A key among the arguments is refused here, before anything is written."""
        if self.model == SERVER_ENGINE:
            check_model_args(self.model_args, SERVER_ENGINE)
        return self

    @field_validator("model_args")
    @classmethod
    def _has_no_quoted_numbers_or_flags(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        for key, value in arguments.items():
            if isinstance(value, str) and _NUMBER_OR_FLAG.fullmatch(value) and not _NAMING_KEY.search(key):
                raise ValueError(f"{key} is the text {value!r}, which the engine takes as it is; leave out the quotes")
        return arguments

    @field_validator("gen_kwargs")
    @classmethod
    def _leaves_the_grid_alone(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        if arguments.keys() & {"thinking_budget", "latency_questions"}:
            raise ValueError("a sweep takes `budgets` and `latency_questions` at the top level")
        return arguments


def read_config(path: Path) -> Config:
    if "candidates" in (record := read_record(path)):
        raise TokenBudgetError(f"{path} has candidates, so it holds several sweeps. Read it with read_sweeps.")
    return validate(Config, record, str(path))


def read_record(path: Path) -> dict[str, Any]:
    record = read_yaml(path)
    if not isinstance(record, dict):
        raise TokenBudgetError(f"{path} must hold keys and values, such as `model_args`, `tasks` and `output`.")
    record = lower_keys(record)
    refuse_curly_quotes(record, path)
    check_format({"format": 1} | record, path, Config.model_fields["format"].default)
    return record


def refuse_curly_quotes(record: dict[str, Any], where: object) -> None:
    """The texts in gen_kwargs may hold some on purpose."""
    if re.search("[“”‘’]", str({key: record[key] for key in record.keys() - {"gen_kwargs", "candidates"}})):
        raise TokenBudgetError(f"{where} has curly quotes, which YAML takes as part of the text. Use straight ones.")


def lower_keys(record: dict[Any, Any]) -> dict[str, Any]:
    lowered = {str(key).lower(): value for key, value in record.items() if value is not None}
    for section in ("model_args", "gen_kwargs", "slurm", "report"):
        if isinstance(lowered.get(section), dict):
            lowered[section] = {str(key).lower(): value for key, value in lowered[section].items()}
    return lowered
