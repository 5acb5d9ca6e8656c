"""What vLLM says of itself, on /metrics or in its configuration."""

from collections.abc import Mapping, Sequence
from typing import Any

from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

from tokenbudget.thinking.engine import Cache


def samples(metrics: str, name: str) -> list[Sample]:
    try:
        lines = "\n".join(line for line in metrics.splitlines() if line.startswith(name))
        return [
            each for family in text_string_to_metric_families(lines) for each in family.samples if each.name == name
        ]
    except ValueError:
        return []


def described_cache(configs: Sequence[Mapping[str, Any]]) -> Cache | None:
    """`configs` holds vLLM's cache configuration for each engine."""
    counts = {name: int(value) for name, value in configs[0].items() if str(value).isdecimal()} if configs else {}
    in_blocks = counts.get("num_gpu_blocks", 0) * counts.get("block_size", 0)
    if not (tokens := counts.get("kv_cache_size_tokens") or in_blocks):
        return None
    # The two sizes differ where some layers keep a window or a state, and not every token.
    is_hybrid = "sliding_window" in counts or "mamba_block_size" in counts or abs(tokens - in_blocks) > 0.02 * tokens
    return Cache(counts.get("block_size", 16), tokens, len(configs), is_hybrid)


def cache_on(metrics: str) -> Cache | None:
    by_engine = {each.labels.get("engine"): each.labels for each in samples(metrics, "vllm:cache_config_info")}
    return described_cache(list(by_engine.values()))
