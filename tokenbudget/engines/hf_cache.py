"""transformers' KV cache taken apart by row, so that a thought is read once however often it stops or branches."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch.nn.utils.rnn import pad_sequence
from transformers import DynamicCache

from tokenbudget.thinking.engine import Request

CPU_CACHE_BYTES = 2**31


@dataclass(frozen=True)
class Past:
    ids: list[int] = field(default_factory=list)
    tensors: list[Any] = field(default_factory=list)  # each layer's keys, then its values; tokens on the first axis

    @classmethod
    def of_row(cls, cache: Any, index: int, mask: Any, ids: list[int]) -> "Past":
        real = mask.nonzero()[:, 0]
        held = (tensor[index].transpose(0, 1) for layer in cache.layers for tensor in (layer.keys, layer.values))
        return cls(ids, [tensor[real.to(tensor.device)] for tensor in held])


def can_split(cache: Any) -> bool:
    """Sliding windows and recurrent states cannot be cut back, so such models read each request afresh."""
    return all(type(layer).__name__ == "DynamicLayer" for layer in getattr(cache, "layers", [None]))


def batch_cache(pasts: list[Past]) -> Any:
    """The rows left-padded into one cache, or None if they hold nothing."""
    longest = max(pasts, key=lambda past: len(past.ids))
    if not longest.ids:
        return None
    by_row = [past.tensors or [tensor[:0] for tensor in longest.tensors] for past in pasts]
    padded = [
        pad_sequence(rows, batch_first=True, padding_side="left").transpose(1, 2) for rows in zip(*by_row, strict=True)
    ]
    cache = DynamicCache()
    for layer, (keys, values) in enumerate(zip(padded[::2], padded[1::2], strict=True)):
        cache.update(keys, values, layer)
    return cache


class Stash:
    """The longest finished row of each recent job."""

    def __init__(self, most_tokens: int, most_jobs: int) -> None:
        self._most_tokens, self._most_jobs = most_tokens, most_jobs
        self._pasts: dict[tuple[int, str | None], Past] = {}

    def keep(self, request: Request, past: Past) -> None:
        job = request.job, request.cache_salt
        self._pasts[job] = max(past, self._pasts.pop(job, past), key=lambda each: len(each.ids))
        while (
            len(self._pasts) > self._most_jobs
            or sum(len(each.ids) for each in self._pasts.values()) > self._most_tokens
        ):
            del self._pasts[next(iter(self._pasts))]

    def start_of(self, request: Request) -> Past:
        past = self._pasts.get((request.job, request.cache_salt), Past())
        pairs = list(zip(past.ids, request.prompt[:-1], strict=False))
        shared = next((index for index, (old, new) in enumerate(pairs) if old != new), len(pairs))
        return Past(past.ids[:shared], [tensor[:shared] for tensor in past.tensors])


def tokens_that_fit(model: Any) -> int:
    """How many tokens fit a quarter of the free memory. The stash and a batch's copies each take as much again."""
    config = model.config.get_text_config()
    heads = getattr(config, "num_key_value_heads", None) or config.num_attention_heads
    width = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
    room = torch.cuda.mem_get_info(model.device)[0] // 4 if model.device.type == "cuda" else CPU_CACHE_BYTES
    return int(room // (2 * config.num_hidden_layers * heads * width * model.dtype.itemsize))
