"""What lm-eval's model_args and sampling settings say of a model and its server."""

from collections.abc import Mapping
from typing import Any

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
