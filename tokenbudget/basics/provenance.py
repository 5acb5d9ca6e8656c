"""Where numbers came from. It travels with them from the measurements to the report."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Literal

from pydantic import model_serializer

from tokenbudget.basics.conditions import Conditions
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import name_key

NO_PENALTIES = {"repetition_penalty": 1.0, "presence_penalty": 0.0, "frequency_penalty": 0.0}
ADAPTER_ARGS = ("lora_local_path", "peft", "delta")
# vLLM's arguments that a server must share with a measurement: for the same answers, and for the same speed.
MODEL_ARGS = (
    *("revision", "tokenizer", "tokenizer_mode", "trust_remote_code", "dtype", "quantization"),
    *("hf_overrides", "hf_config_path", "load_format"),
)
SPEED_ARGS = (
    *("tensor_parallel_size", "pipeline_parallel_size", "enable_expert_parallel", "kv_cache_dtype", "max_model_len"),
    *("gpu_memory_utilization", "kv_cache_memory_bytes", "cpu_offload_gb", "block_size", "max_num_batched_tokens"),
    *("enforce_eager", "speculative_config"),
)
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
        """What kind of numbers these are."""
        if not self.by_agreement:
            return self._origin
        meaning = "how often an answer equals what the model's other thoughts conclude at the largest budget"
        if self.all_by_agreement:
            return f"{self._origin} There are no gold answers, so the score is agreement: {meaning}."
        return (
            f"{self._origin} The totals mix two scores. For {', '.join(self.by_agreement[:10])} it is agreement: "
            f"{meaning}. The other tasks are graded against gold answers."
        )

    @property
    def _origin(self) -> str:
        if self.demo:
            return "Demo: a toy model on synthetic tasks. These numbers say nothing about any real model."
        if self.kind == "paper":
            return (
                "Computed from the published parameters in Table I of Ozbas and Bastopcu; "
                "nothing here was measured anew."
            )
        if self.kind == "parameters":
            return "Computed from a table of parameters."
        of_the_model = f" of {self.model}" if self.model else ""
        return f"Fitted to measurements{of_the_model}" + (f" on {self.device}." if self.device else ".")


def model_name(pretrained: str, model_args: Mapping[str, Any]) -> str:
    """The model's name, with any adapter or quantization that makes it another model."""
    keys = (*ADAPTER_ARGS, "quantization")
    return " + ".join([pretrained, *(str(model_args[key]) for key in keys if model_args.get(key))])


def engine_args(model_args: Mapping[str, Any]) -> dict[str, Any]:
    return {key: model_args[key] for key in (*MODEL_ARGS, *SPEED_ARGS) if model_args.get(key) is not None}


def template_args(model_args: Mapping[str, Any]) -> dict[str, Any]:
    """What lm-eval's model_args ask of the chat template."""
    given = model_args.get("chat_template_args")
    switch = {} if model_args.get("enable_thinking") is None else {"enable_thinking": model_args["enable_thinking"]}
    return (dict(given) if isinstance(given, Mapping) else {}) | switch


def without_neutral_penalties(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A penalty that is not recorded is neutral, as in all that was stored before there were any."""
    return {key: value for key, value in settings.items() if key not in NO_PENALTIES or value != NO_PENALTIES[key]}


def merge(parts: Sequence[Provenance], places: Sequence[str]) -> Provenance:
    """The provenance of pooled numbers. Different models, revisions or modes are refused."""

    def stated(name: str) -> dict[Any, str]:
        return {
            value: place
            for part, place in zip(parts, places, strict=True)
            if (value := getattr(part, name)) is not None
        }

    _refuse_other_models(parts, places)
    kinds, samplings, prefixes = stated("kind"), stated("sampling").keys() - {()}, stated("answer_prefix")
    first, *others = [part.template_args for part in parts if part.template_args] or [()]
    return Provenance(
        sources=tuple(dict.fromkeys(source for part in parts for source in part.sources)),
        kind="measured" if "measured" in kinds else "parameters" if "parameters" in kinds else "paper",
        demo=any(part.demo for part in parts),
        model=next(iter(stated("model")), None),
        revision=next(iter(stated("revision")), None),
        device=next(iter(stated("device")), None),
        mode=next(iter(stated("mode")), None),
        sampling=samplings.pop() if len(samplings) == 1 else (),
        answer_prefix=any(prefixes) if prefixes else None,
        line_break_tokens=next(iter(stated("line_break_tokens")), None),
        template_args=tuple(pair for pair in first if all(pair in other for other in others)),
        markers=next(iter(stated("markers")), None),
        reasoning_parser=next(iter(stated("reasoning_parser")), None),
        thinking_off=any(part.thinking_off for part in parts),
        as_served=all(part.as_served for part in parts if part.mode) and bool(stated("mode")),
        engine_args=next((part.engine_args for part in reversed(parts) if part.engine_args), ()),
        by_agreement=tuple(task for part in parts for task in part.by_agreement),
        request_files=tuple(dict.fromkeys(each for part in parts for each in part.request_files)),
        task_template_args=tuple(each for part in parts for each in part.task_template_args),
        incomplete=tuple(warning for part in parts for warning in part.incomplete),
        metrics=tuple(dict.fromkeys(each for part in parts for each in part.metrics)),
        replies=tuple(dict.fromkeys(each for part in parts for each in part.replies)),
        close=max(stated("close"), key=lambda close: (close.as_served, close.tokens), default=None),
        max_gen_toks=max(stated("max_gen_toks"), default=None),
        versions=tuple(dict.fromkeys(pair for part in parts for pair in part.versions)),
    )


def _refuse_other_models(parts: Sequence[Provenance], places: Sequence[str]) -> None:
    """These three conditions are all that a table can state."""
    place_of: dict[tuple[tuple[str, Any], ...], str] = {}
    for part, place in zip(parts, places, strict=True):
        stated = tuple((name, value) for name in ("model", "revision", "mode") if (value := getattr(part, name)))
        place_of.setdefault(stated, place)
    for one, other in combinations(place_of, 2):
        for name, first, second, _ in Conditions(**dict(one)).differences(Conditions(**dict(other))):
            raise TokenBudgetError(
                f"The sources hold more than one {name}: {first} ({place_of[one]}) and {second} ({place_of[other]}). "
                "They are not pooled; name one."
            )
