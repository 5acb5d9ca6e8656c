"""The conditions of a measurement, and how two of them differ. Sweeps and the readers of runs ask nothing else."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple, Self

from tokenbudget.basics.credentials import SECRETS
from tokenbudget.basics.hashing import settings_hash
from tokenbudget.basics.stored import Stored

WEIGHTS = "weights-"  # how a fingerprint of local weights starts
OF_THE_MODEL = (
    "model",
    "revision",
    "adapter",
    "markers",
    "model_args",
    "engine",
    "thinking_off",
)  # the same for all tasks
OF_THE_CLOSE = ("closing_text", "close")  # a server has one close for all tasks
# The model_args that make it another model, under the same name.
OTHER_WEIGHTS_ARGS = (
    *("gguf_file", "subfolder", "variant", "load_format", "hf_overrides", "rope_scaling", "kv_cache_dtype"),
    *("load_in_4bit", "load_in_8bit", "bnb_4bit_quant_type", "quantization_config", "autogptq", "gptqmodel"),
)
# These say where the model runs, how much fits and who may ask, and not what the model answers.
_HARMLESS_ARGS = (
    *("max_model_len", "max_length", "gpu_memory_utilization", "kv_cache_memory_bytes", "max_num_seqs"),
    *("max_num_batched_tokens", "batch_size", "max_batch_size", "device", "trust_remote_code", "download_dir"),
    *("tensor_parallel_size", "enable_prefix_caching", "prefix_cache_retention_interval", "cache_dir"),
    *("base_url", "num_concurrent", "max_retries", "timeout", "verify_certificate", "ca_cert_path"),
    *(*SECRETS, "tokenizer_backend"),
)
_IN_OTHER_FIELDS = (
    *("pretrained", "model", "lora_local_path", "peft", "delta", "quantization", "seed"),
    *("enable_thinking", "chat_template_args", "think_start_token", "think_end_token"),
)
_SAFE_TO_SHOW = (*OTHER_WEIGHTS_ARGS, "dtype", "revision", "tokenizer", "tokenizer_mode", "tokenizer_revision")
_MAY_BE_HARMLESS = ("engine", "dataset_kwargs")
_LABELS = {
    "template_hash": "chat template",
    "template_args": "template arguments",
    "system_instruction": "system instruction",
    "grader_version": "grader version",
    "replies": "numbers of replies to a score",
}


class Difference(NamedTuple):
    name: str
    first: Any
    second: Any
    is_certain: bool = True  # False where it is not known whether the answers change


class Conditions(Stored):
    """A field that was never set is not known, and agrees with anything. Texts of a task stand here as hashes."""

    model: str | None = None
    revision: str | None = None
    adapter: str | None = None
    markers: tuple[str, str] | None = None
    model_args: dict[str, Any] = {}  # as `telling_args` leaves them
    engine: str | None = None
    # The prompt's framing.
    system_instruction: str | None = None
    template_args: dict[str, Any] = {}
    template_hash: str | None = None
    task: dict[str, Any] = {}  # lm-eval's keys for the prompt and the score; one that is absent is not known
    dataset_kwargs: str | None = None  # only of a run; the same data may be at another path
    # The thought and its close.
    sampling: dict[str, Any] = {}
    seed: int | None = None
    mode: str | None = None
    wait_text: str | None = None
    as_served: bool = False
    thinking_off: bool = False
    closing_text: str = ""
    bare_close: bool = False  # as it was asked for; for some models the bare close is the template's own
    close: str | None = None  # as it was resolved
    answer_prefix: str = ""
    gen_prefix: str = ""
    # The end of the answer, and its score.
    max_gen_toks: int | None = None
    until: tuple[str, ...] = ()
    stop_at_answer: bool = False
    grader_version: int | None = None
    metric: str | None = None
    replies: int = 1  # that one score needs, as in a majority vote

    def known(self) -> dict[str, Any]:
        """The form in which it is stored."""
        return self.model_dump(mode="json", exclude_unset=True)

    def completed_by(self, other: Self) -> Self:
        both = other.known() | self.known()
        return self.model_validate(both | ({"task": other.task | self.task} if "task" in both else {}))

    def differences(
        self, other: Self, only: Collection[str] | None = None, ignoring: Collection[str] = ()
    ) -> list[Difference]:
        both = self.model_fields_set & other.model_fields_set
        names = [name for name in type(self).model_fields if name in both and name not in ignoring]
        return [found for name in names if only is None or name in only for found in self._differences(name, other)]

    def _differences(self, name: str, other: Self) -> Iterator[Difference]:
        first, second = getattr(self, name), getattr(other, name)
        if first == second or (name in ("model", "revision") and self._is_same_model(name, other)):
            return
        if name == "adapter" and _are_same_weights(first, second):
            return
        if name not in ("model_args", "sampling", "task"):
            yield Difference(_LABELS.get(name, name), first, second, is_certain=name not in _MAY_BE_HARMLESS)
            return
        for key in first | second:
            if first.get(key) != second.get(key) and (name != "task" or (key in first and key in second)):
                yield Difference(
                    key, first.get(key), second.get(key), name != "model_args" or key in OTHER_WEIGHTS_ARGS
                )

    def _is_same_model(self, name: str, other: Self) -> bool:
        """Two paths to one set of weights are one model."""
        additions = {(each.model or "").partition(" + ")[2] for each in (self, other)}
        return _are_same_weights(self.revision, other.revision) and (name == "revision" or len(additions) == 1)


def _are_same_weights(first: str | None, second: str | None) -> bool:
    """A fingerprint's first part is all that version 0.4 stored. It also changes with files such as an optimizer's."""
    if not (first and second and first.startswith(WEIGHTS) and second.startswith(WEIGHTS)):
        return False
    shorter, longer = sorted((each.removeprefix(WEIGHTS).split("-") for each in (first, second)), key=len)
    return shorter[1:] == longer[1 : len(shorter)] if len(shorter) > 1 else shorter[0] == longer[0]


def telling_args(model_args: Mapping[str, Any]) -> dict[str, Any]:
    """The model_args that may change an answer, and that no other field of `Conditions` holds.

    A text under a name that we do not know may be a secret, so it stands as a hash.
    """

    def is_default(key: str, value: Any) -> bool:
        if key == "tokenizer_revision" and value == model_args.get("revision"):
            return True
        return value is None or (key in (*OTHER_WEIGHTS_ARGS, "dtype") and value in (False, "", "auto"))

    return {
        key: value if key in _SAFE_TO_SHOW or isinstance(value, int | float) else settings_hash(value)
        for key, value in model_args.items()
        if key not in (*_HARMLESS_ARGS, *_IN_OTHER_FIELDS) and not is_default(key, value)
    }
