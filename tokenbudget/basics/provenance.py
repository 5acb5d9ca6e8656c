"""Where numbers came from. It travels with them from the measurements to the report."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, Literal

from pydantic import model_serializer

from tokenbudget.basics.labels import agreement_sentence, origin_sentence
from tokenbudget.basics.model_args import MODEL_ARGS
from tokenbudget.basics.names import name_key

_ADDED_LATER = (
    "template_args",
    "markers",
    "as_served",
    "engine_args",
    "by_agreement",
    "all_by_agreement",
    "request_files",
    "task_template_args",
    "incomplete",
    "close",
    "metrics",
    "replies",
    "groups",
    "reasoning_parser",
    "thinking_off",
)
TemplateArgs = tuple[tuple[str, Any], ...]
Weights = tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class MeasuredClose:
    """What ended the thoughts that a budget cut."""

    text: str  # the whole of it, with its marker and line breaks
    closing_text: str  # the phrase that it starts with
    tokens: int
    as_served: bool  # otherwise a forced answer followed it, and a server cannot be expected to match it
    is_bare: bool = False  # the end marker alone, as vLLM forces it without our middleware


@dataclass(frozen=True)
class Provenance:
    """Whatever the sources do not say is None."""

    sources: tuple[str, ...] = ()
    kind: Literal["measured", "parameters", "paper"] = "measured"
    demo: bool = False  # the bundled toy model: every output must say so
    model: str | None = None
    revision: str | None = None
    device: str | None = None  # on which the latencies were timed
    mode: Literal["exact", "cap"] | None = None
    sampling: tuple[tuple[str, int | float], ...] = ()  # temperature, top_p and so on, where all tasks share them
    answer_prefix: bool | None = None  # whether any task had text forced after the close
    versions: tuple[tuple[str, str], ...] = ()
    line_break_tokens: int | None = None  # after the opening marker; a server counts them, and a budget does not
    max_gen_toks: int | None = None  # the largest allowance for an answer
    template_args: TemplateArgs = ()  # what the chat template was given, such as enable_thinking
    markers: tuple[str, str] | None = None  # the text that opens a thought, and the text that closes it
    as_served: bool = False
    engine_args: tuple[tuple[str, Any], ...] = ()  # those of MODEL_ARGS and SPEED_ARGS that vLLM was given
    by_agreement: tuple[str, ...] = ()  # the tasks that have no gold answers
    all_by_agreement: bool = False
    request_files: tuple[tuple[str, str, str], ...] = ()  # each task that came from one, with the file and the grader
    task_template_args: tuple[tuple[str, TemplateArgs], ...] = ()  # if they differ; `template_args` has what they share
    incomplete: tuple[str, ...] = ()  # a warning for each sweep that lacks results; every output must say so
    close: MeasuredClose | None = None  # version 0.4 and earlier did not record it
    metrics: tuple[tuple[str, str], ...] = ()  # each task, with the "metric,filter" of lm-eval that was fitted
    replies: tuple[tuple[str, int], ...] = ()  # each task whose score needs several, as a vote does, and how many
    groups: tuple[tuple[str, Weights], ...] = ()  # each group that is planned as one task, with its subtasks' shares
    reasoning_parser: str | None = None  # vLLM's, where the model writes <think> and its template or architecture tell
    thinking_off: bool = False  # by the template's own switch, which is among `template_args`

    @model_serializer(mode="wrap")
    def _as_stored(self, usual: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        """Fields that format 1 lacks are left out while empty, so that its files are written back as they were."""
        return {key: value for key, value in usual(self).items() if value or key not in _ADDED_LATER}

    def on_another_server(self) -> "Provenance":
        """The same without the flags that set the speed, for a plan whose profile comes from elsewhere."""
        return replace(self, engine_args=tuple(pair for pair in self.engine_args if pair[0] in MODEL_ARGS))

    def of_tasks(self, tasks: Collection[str]) -> "Provenance":
        keys = set(map(name_key, self.by_agreement))
        agreeing = tuple(sorted(task for task in tasks if name_key(task) in keys))
        return replace(self, by_agreement=agreeing, all_by_agreement=0 < len(agreeing) == len(tasks))

    def template_args_of(self, task: str) -> dict[str, Any]:
        own = (arguments for name, arguments in self.task_template_args if name_key(name) == name_key(task))
        return dict(next(own, self.template_args))

    def parts_of(self, task: str) -> dict[str, float]:
        """A group's subtasks with their shares, or else the task itself."""
        return dict(dict(self.groups).get(task, [(task, 1.0)]))

    def metric_of(self, task: str) -> str | None:
        parts = set(map(name_key, self.parts_of(task)))
        return " and ".join(dict.fromkeys(metric for name, metric in self.metrics if name_key(name) in parts)) or None

    def replies_of(self, task: str) -> int:
        parts = set(map(name_key, self.parts_of(task)))
        return max((replies for name, replies in self.replies if name_key(name) in parts), default=1)

    @property
    def score_name(self) -> str:
        """What text for people calls the figure whose key is `accuracy`."""
        return "agreement" if self.all_by_agreement else "accuracy or agreement" if self.by_agreement else "accuracy"

    @property
    def label(self) -> str:
        """A sentence or two that say what kind of numbers these are."""
        origin = origin_sentence(self.kind, self.demo, self.model, self.device)
        return (
            f"{origin} {agreement_sentence(self.by_agreement, self.all_by_agreement)}" if self.by_agreement else origin
        )
