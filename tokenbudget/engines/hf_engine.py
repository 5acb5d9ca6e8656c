"""A transformers model behind the Engine interface. It decodes one padded batch, and forms it anew as rows finish."""

import inspect
from dataclasses import dataclass, field
from typing import Any

import torch
from transformers import LogitsProcessorList, MinPLogitsWarper, TopKLogitsWarper, TopPLogitsWarper

from tokenbudget.basics.errors import EngineError
from tokenbudget.engines.device import cpu_name
from tokenbudget.engines.hf_cache import Past, Stash, batch_cache, can_split, tokens_that_fit
from tokenbudget.thinking.engine import Engine, Request, Update


@dataclass
class _Row:
    key: int
    request: Request
    generator: Any
    tokens: list[int] = field(default_factory=list)
    over: bool = False

    @property
    def ids(self) -> list[int]:
        return self.request.prompt + self.tokens


class HfEngine(Engine):
    name = "hf"
    pads_its_batch = True
    block_tokens = 1

    def __init__(self, model: Any, context_length: int, max_batch: int) -> None:
        self.context_length = context_length
        self.max_batch = max_batch
        self.cache_tokens = tokens_that_fit(model)
        ends = model.generation_config.eos_token_id
        self.end_of_turn = frozenset([ends] if isinstance(ends, int) else ends or ())
        self.device = cpu_name() if model.device.type == "cpu" else model.device.type
        if model.device.type == "cuda":
            self.device = torch.cuda.get_device_name(model.device)
        self._model = model
        self._cache_name = _cache_name(model)
        self._stash = Stash(self.cache_tokens, max_batch)
        self._waiting: dict[int, Request] = {}
        self._rows: list[_Row] = []
        self._formed_with = 0
        self._cache: Any = None
        self._mask: Any = None

    def submit(self, key: int, request: Request) -> None:
        self._waiting[key] = request

    def cancel(self, key: int) -> None:
        self._waiting.pop(key, None)
        for row in self._rows:
            row.over |= row.key == key

    def step(self) -> list[Update]:
        try:
            return self._step()
        except torch.OutOfMemoryError as error:
            raise EngineError(
                "The GPU ran out of memory. Nothing was scored for the questions in flight. Set a smaller "
                "batch_size, or use vllm; a sweep resumes where it stopped."
            ) from error

    @torch.inference_mode()
    def _step(self) -> list[Update]:
        self._drop_finished()
        # Forming a batch copies its whole cache, so wait until that lets enough requests in.
        has_room = self._waiting and 2 * len(self._rows) <= self._formed_with and can_split(self._cache)
        inputs = self._form_batch() if has_room or not self._rows else self._next_tokens()
        positions = (self._mask.cumsum(-1) - 1).clamp(min=0)[:, -inputs.shape[1] :]
        output = self._model(
            input_ids=inputs,
            attention_mask=self._mask,
            position_ids=positions,
            use_cache=True,
            logits_to_keep=1,
            **{self._cache_name: self._cache},
        )
        self._cache = output[self._cache_name]
        updates = []
        for row, logits in zip(self._rows, output.logits[:, -1].float(), strict=True):
            row.tokens.append(token := _sample(_penalised(logits, row), row.request, row.generator))
            row.over = token in row.request.stop or len(row.tokens) == row.request.max_tokens
            updates.append(Update(row.key, [token], row.over))
        return updates

    def _past(self, index: int) -> Past:
        return Past.of_row(self._cache, index, self._mask[index], self._rows[index].ids[:-1])

    def _drop_finished(self) -> None:
        kept = [index for index, row in enumerate(self._rows) if not row.over]
        if len(kept) == len(self._rows):
            return
        for index, row in enumerate(self._rows):
            if row.over and can_split(self._cache):
                self._stash.keep(row.request, self._past(index))
        if kept:
            self._cache.reorder_cache(torch.tensor(kept, device=self._model.device))
        self._rows, self._mask = [self._rows[index] for index in kept], self._mask[kept]

    def _next_tokens(self) -> Any:
        self._mask = torch.nn.functional.pad(self._mask, (0, 1), value=1)
        return torch.tensor([row.tokens[-1:] for row in self._rows], device=self._model.device)

    def _form_batch(self) -> Any:
        device = self._model.device
        pasts = [self._past(index) for index in range(len(self._rows))]
        longest = max((len(row.request.prompt) + row.request.max_tokens for row in self._rows), default=0)
        for key, request in list(self._waiting.items()):
            longest, size = max(longest, len(request.prompt) + request.max_tokens), len(self._rows) + 1
            if size > 1 and (size > self.max_batch or size * longest > self.cache_tokens):
                break
            self._rows.append(_Row(key, self._waiting.pop(key), torch.Generator(device).manual_seed(request.seed)))
            pasts.append(self._stash.start_of(request))
        self._formed_with = len(self._rows)
        self._cache = batch_cache(pasts)
        fresh = [row.ids[len(past.ids) :] for row, past in zip(self._rows, pasts, strict=True)]
        parts = [past.ids for past in pasts], fresh
        self._mask = torch.cat([_left_padded([[1] * len(ids) for ids in part], device) for part in parts], dim=1)
        return _left_padded(fresh, device)


def _cache_name(model: Any) -> str:
    """transformers renamed the argument, and a model ignores a name that it does not know."""
    bare = model.get_base_model() if hasattr(model, "get_base_model") else model  # behind an adapter
    return "cache" if "cache" in inspect.signature(bare.forward).parameters else "past_key_values"


def _left_padded(rows: list[list[int]], device: Any) -> Any:
    width = max(map(len, rows))
    return torch.tensor([[0] * (width - len(row)) + row for row in rows], dtype=torch.long, device=device)


def _penalised(logits: Any, row: _Row) -> Any:
    """Penalties work as in vLLM: repetition counts the prompt too, and the others only this request's tokens."""
    settings = row.request.settings
    if (penalty := settings.repetition_penalty) != 1:
        seen = torch.tensor(row.ids, device=logits.device)
        logits[seen] = torch.where(logits[seen] > 0, logits[seen] / penalty, logits[seen] * penalty)
    if row.tokens and (settings.presence_penalty or settings.frequency_penalty):
        seen, counts = torch.tensor(row.tokens, device=logits.device).unique(return_counts=True)
        logits[seen] -= settings.presence_penalty + settings.frequency_penalty * counts
    return logits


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
