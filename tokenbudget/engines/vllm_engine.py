"""vLLM behind the Engine interface, through its step-wise LLMEngine."""

import functools
import logging
import math
import threading
import time
import weakref
from contextlib import suppress
from typing import Any

from vllm import SamplingParams, TokensPrompt
from vllm.platforms import current_platform
from vllm.sampling_params import RequestOutputKind
from vllm.v1.engine.exceptions import EngineDeadError

from tokenbudget.basics.errors import EngineError
from tokenbudget.engines.device import cpu_name
from tokenbudget.engines.failures import DIED
from tokenbudget.engines.server_metrics import described_cache
from tokenbudget.thinking.engine import Engine, Request, Update

logger = logging.getLogger(__name__)
_PREFIX = "tokenbudget-"
_BAN = -100.0  # as a logit bias


class VllmEngine(Engine):
    name = "vllm"

    def __init__(self, llm: Any, lora_request: Any = None) -> None:
        self._engine = llm.llm_engine
        self._lora_request = lora_request
        self._held: dict[int, Request] = {}
        self._unheard: dict[int, Request] = {}
        self._last_salt: str | None = None
        threading.Thread(target=_watch, args=[weakref.ref(self._engine.engine_core)], daemon=True).start()
        config = self._engine.vllm_config
        cache = config.cache_config
        self.cache = described_cache([vars(cache)])
        self.long_prompts_must_be_greedy = current_platform.is_cpu()  # that build crashes on a long seeded prompt
        self.context_length: int = config.model_config.max_model_len
        self.max_batch: int = config.scheduler_config.max_num_seqs
        self.block_tokens: int = cache.block_size
        self.cache_tokens: int = cache.kv_cache_size_tokens or cache.num_gpu_blocks * cache.block_size
        ends = config.model_config.try_get_generation_config().get("eos_token_id")
        self.end_of_turn = frozenset([ends] if isinstance(ends, int) else ends or ())
        step_tokens = config.scheduler_config.max_num_batched_tokens
        self._prefill_room = step_tokens - self.max_batch if current_platform.is_cpu() else math.inf
        devices = config.parallel_config.world_size
        self.device = cpu_name() if current_platform.is_cpu() else current_platform.get_device_name()
        if devices > 1:
            self.device = f"{devices} × {self.device}"

    def submit(self, key: int, request: Request) -> None:
        self._held[key] = request

    def _release(self) -> None:
        """vLLM's CPU build crashes if it splits a seeded prompt over two steps, so give it one step's worth."""
        prefill = sum(len(request.prompt) for request in self._unheard.values())
        for key, request in list(self._held.items()):
            prefill += len(request.prompt)
            if self._unheard and request.settings.temperature and prefill > self._prefill_room:
                break
            self._add(key, self._held.pop(key))

    def _add(self, key: int, request: Request) -> None:
        parameters = SamplingParams(
            max_tokens=request.max_tokens,
            **request.settings.sampling,
            seed=request.seed,
            ignore_eos=True,
            stop_token_ids=sorted(request.stop),
            logit_bias=dict.fromkeys(request.banned, _BAN) or None,
            detokenize=False,
            output_kind=RequestOutputKind.DELTA,
        )
        prompt = TokensPrompt(prompt_token_ids=request.prompt)
        if request.cache_salt:
            prompt["cache_salt"] = request.cache_salt
        (rendered,) = self._engine.renderer.render_cmpl([prompt])
        self._engine.add_request(f"{_PREFIX}{key}", rendered, parameters, lora_request=self._lora_request)
        self._unheard[key] = request

    def step(self) -> list[Update]:
        try:
            return self._step()
        except EngineDeadError as error:
            raise EngineError(DIED) from error

    def _step(self) -> list[Update]:
        if self._held:
            self._release()
        updates = []
        for output in self._engine.step():
            key, (completion,) = int(output.request_id.removeprefix(_PREFIX)), output.outputs
            if request := self._unheard.pop(key, None):
                self._check_prompt(request, output)
            if output.finished and completion.finish_reason not in ("stop", "length"):
                raise EngineError(f"vLLM ended a request with {completion.finish_reason!r}.")
            updates.append(Update(key, list(completion.token_ids), output.finished))
        return updates

    def _check_prompt(self, request: Request, output: Any) -> None:
        if list(output.prompt_token_ids) != request.prompt:
            raise EngineError("vLLM ran other prompt tokens than it was given.")
        # A salt comes twice when a timed request goes on from its own earlier tokens.
        read_again = len(request.prompt) - (output.num_cached_tokens or 0)
        if request.cache_salt and request.cache_salt == self._last_salt and read_again > 2 * self.block_tokens + 128:
            _warn_of_second_prefill()
        self._last_salt = request.cache_salt

    def cancel(self, key: int) -> None:
        self._held.pop(key, None)
        self._unheard.pop(key, None)
        with suppress(EngineDeadError):  # `step` reports that
            self._engine.abort_request([f"{_PREFIX}{key}"])


def _watch(client: "weakref.ref[Any]") -> None:
    """vLLM notes that its process was killed, as for lack of RAM, but leaves `step` waiting. This wakes it."""
    while hasattr(client(), "outputs_queue"):
        if (held := client()) and held.resources.engine_dead:
            held.outputs_queue.put(EngineDeadError())
            return
        del held
        time.sleep(1)


@functools.cache
def _warn_of_second_prefill() -> None:
    logger.warning(
        "vLLM did not keep a timed thought in its cache, so latencies include reading it again. In model_args, set "
        "enable_prefix_caching=True and, for a sliding-window model, prefix_cache_retention_interval=None."
    )
