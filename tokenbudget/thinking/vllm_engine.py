"""vLLM behind the Engine interface, through its step-wise LLMEngine."""

import logging
from typing import Any

from vllm import SamplingParams, TokensPrompt
from vllm.platforms import current_platform
from vllm.sampling_params import RequestOutputKind

from tokenbudget.errors import EngineError
from tokenbudget.thinking.device import cpu_name
from tokenbudget.thinking.engine import Request, Update

logger = logging.getLogger(__name__)
_PREFIX = "tokenbudget-"
_BAN = -100.0  # the lowest logit bias that vLLM takes


class VllmEngine:
    name = "vllm"

    def __init__(self, llm: Any, lora_request: Any = None) -> None:
        self._engine = llm.llm_engine
        self._lora_request = lora_request
        self._prompts: dict[int, list[int]] = {}
        config = self._engine.vllm_config
        cache = config.cache_config
        self.context_length: int = config.model_config.max_model_len
        self.max_batch: int = config.scheduler_config.max_num_seqs
        self.block_tokens: int = cache.block_size
        self.cache_tokens: int = cache.kv_cache_size_tokens or cache.num_gpu_blocks * cache.block_size
        ends = config.model_config.try_get_generation_config().get("eos_token_id")
        self.end_of_turn = frozenset([ends] if isinstance(ends, int) else ends or ())
        devices = config.parallel_config.world_size
        self.device = cpu_name() if current_platform.is_cpu() else current_platform.get_device_name()
        if devices > 1:
            self.device = f"{devices} × {self.device}"
        if not cache.enable_prefix_caching:
            logger.warning("Prefix caching is off, so each answer reads its thought again and latencies include that.")

    def submit(self, key: int, request: Request) -> None:
        settings = request.settings
        parameters = SamplingParams(
            max_tokens=request.max_tokens,
            temperature=settings.temperature,
            top_p=settings.top_p,
            top_k=settings.top_k,
            min_p=settings.min_p,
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
        self._prompts[key] = request.prompt

    def step(self) -> list[Update]:
        updates = []
        for output in self._engine.step():
            key, (completion,) = int(output.request_id.removeprefix(_PREFIX)), output.outputs
            if key in self._prompts and list(output.prompt_token_ids) != self._prompts.pop(key):
                raise EngineError("vLLM ran other prompt tokens than it was given.")
            if output.finished and completion.finish_reason not in ("stop", "length"):
                raise EngineError(f"vLLM ended a request with {completion.finish_reason!r}.")
            updates.append(Update(key, list(completion.token_ids), output.finished))
        return updates

    def cancel(self, key: int) -> None:
        self._prompts.pop(key, None)
        self._engine.abort_request([f"{_PREFIX}{key}"])
