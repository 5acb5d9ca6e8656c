"""A transformers model behind the Engine interface. It decodes one left-padded batch at a time."""

from dataclasses import dataclass, field
from typing import Any

import torch
from transformers import LogitsProcessorList, MinPLogitsWarper, TopKLogitsWarper, TopPLogitsWarper

from tokenbudget.errors import EngineError
from tokenbudget.thinking.device import cpu_name
from tokenbudget.thinking.engine import Request, Update


@dataclass
class _Row:
    key: int
    request: Request
    generator: Any
    tokens: list[int] = field(default_factory=list)
    over: bool = False


class HfEngine:
    name = "hf"
    block_tokens = 1
    cache_tokens = 131_072  # 19 GB for an 8B model; it keeps long thoughts to small batches

    def __init__(self, model: Any, context_length: int, max_batch: int) -> None:
        self._model = model
        self._waiting: dict[int, Request] = {}
        self._rows: list[_Row] = []
        self._cache: Any = None
        self._mask: Any = None
        self.context_length = context_length
        self.max_batch = max_batch
        ends = model.generation_config.eos_token_id
        self.end_of_turn = frozenset([ends] if isinstance(ends, int) else ends or ())
        place = model.device
        self.device = cpu_name() if place.type == "cpu" else place.type
        if place.type == "cuda":
            self.device = torch.cuda.get_device_name(place)

    def submit(self, key: int, request: Request) -> None:
        self._waiting[key] = request

    def cancel(self, key: int) -> None:
        self._waiting.pop(key, None)
        for row in self._rows:
            row.over |= row.key == key

    @torch.inference_mode()
    def step(self) -> list[Update]:
        inputs = self._next_batch() if all(row.over for row in self._rows) else self._next_tokens()
        positions = (self._mask.cumsum(-1) - 1).clamp(min=0)[:, -inputs.shape[1] :]
        output = self._model(
            input_ids=inputs,
            attention_mask=self._mask,
            position_ids=positions,
            past_key_values=self._cache,
            use_cache=True,
            logits_to_keep=1,
        )
        self._cache = output.past_key_values
        updates = []
        for row, logits in zip(self._rows, output.logits[:, -1].float(), strict=True):
            row.tokens.append(token := _sample(logits, row.request, row.generator))
            row.over = token in row.request.stop or len(row.tokens) == row.request.max_tokens
            updates.append(Update(row.key, [token], row.over))
        return updates

    def _next_tokens(self) -> Any:
        kept = [index for index, row in enumerate(self._rows) if not row.over]
        if len(kept) < len(self._rows):
            self._cache.reorder_cache(torch.tensor(kept, device=self._model.device))
            self._rows, self._mask = [self._rows[index] for index in kept], self._mask[kept]
        self._mask = torch.nn.functional.pad(self._mask, (0, 1), value=1)
        return torch.tensor([row.tokens[-1:] for row in self._rows], device=self._model.device)

    def _next_batch(self) -> Any:
        requests: dict[int, Request] = {}
        longest = 0
        for key, request in self._waiting.items():
            longest = max(longest, len(request.prompt) + request.max_tokens)
            if len(requests) == self.max_batch or (requests and (len(requests) + 1) * longest > self.cache_tokens):
                break
            requests[key] = request
        reused = self._reuse_cache(*requests.values()) if len(requests) == 1 else 0
        if not reused:
            self._cache = None
        device = self._model.device
        self._rows = [
            _Row(key, self._waiting.pop(key), torch.Generator(device).manual_seed(request.seed))
            for key, request in requests.items()
        ]
        prompts = [request.prompt for request in requests.values()]
        width = max(map(len, prompts))
        self._mask = torch.tensor([[0] * (width - len(ids)) + [1] * len(ids) for ids in prompts], device=device)
        return torch.tensor([[0] * (width - len(ids)) + ids for ids in prompts], device=device)[:, reused:]

    def _reuse_cache(self, request: Request) -> int:
        """A timed request keeps its own earlier tokens, so that its latency holds one prefill and not several."""
        if not request.cache_salt or [row.request.cache_salt for row in self._rows] != [request.cache_salt]:
            return 0
        if any(type(layer).__name__ != "DynamicLayer" for layer in self._cache.layers):  # others cannot be cut back
            return 0
        held = self._rows[0].request.prompt + self._rows[0].tokens[:-1]
        pairs = list(zip(held, request.prompt[:-1], strict=False))
        shared = next((index for index, (old, new) in enumerate(pairs) if old != new), len(pairs))
        if shared < len(held):
            self._cache.crop(shared - len(held))
        return shared


def _sample(logits: Any, request: Request, generator: Any) -> int:
    if logits.isnan().any():
        raise EngineError("The model gave NaN logits. Try another dtype.")
    settings = request.settings
    if request.banned:
        logits[list(request.banned)] = -torch.inf
    if settings.temperature == 0:
        return int(logits.argmax())
    filters = LogitsProcessorList()  # in vLLM's order
    if settings.min_p:
        filters.append(MinPLogitsWarper(settings.min_p))
    if settings.top_k > 0:
        filters.append(TopKLogitsWarper(settings.top_k))
    if settings.top_p < 1:
        filters.append(TopPLogitsWarper(settings.top_p))
    scores = filters(None, logits[None] / settings.temperature)
    return int(torch.multinomial(scores.softmax(-1).to(generator.device), 1, generator=generator))
