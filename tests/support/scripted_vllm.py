"""The parts of vLLM's server that the adapter touches, for the endings that a real one cannot be brought to."""

import asyncio
import json
import time
from dataclasses import dataclass, field
from types import SimpleNamespace

from tests.support.scripted import tokenizer

TOKENIZER = tokenizer(
    ("<think>", "</think>", "<turn>"), "<turn>{{ messages[0].content }}{{ '<turn>' * add_generation_prompt }}"
)
OPEN, CLOSE, TURN, WORD, BREAK = (TOKENIZER.encode(each)[0] for each in ("<think>", "</think>", "<turn>", "w", "\n"))


@dataclass
class Sampling:
    thinking_token_budget: int | None = None
    max_tokens: int = 10**6
    min_tokens: int = 0
    ignore_eos: bool = False
    structured_outputs: object = None
    extra_args: dict | None = None
    stop_token_ids: list | None = None
    stop: list | None = None


@dataclass
class CoreRequest:
    request_id: str
    prompt_token_ids: list
    sampling_params: Sampling = field(default_factory=Sampling)
    priority: int = 0
    mm_features: list | None = None
    prompt_embeds: object = None
    reasoning_ended: bool | None = None
    data_parallel_rank: int | None = None
    arrival_time: float = 0.0


class ScriptedVllm:
    """Its model thinks `thought_tokens`, or to its budget, and answers with `answer`, `stride` tokens a step."""

    def __init__(self, thought_tokens=50, policy="priority", has_markers=True, answer=(WORD,), stride=1, chunk=128):
        self.answer, self.stride, self.chunk, self.steps, self.refusal = answer, stride, chunk, 0, None
        self.thought_tokens, self.added, self.in_core, self.replies = thought_tokens, [], {}, {}
        self.engine_core = SimpleNamespace(add_request_async=self.add, abort_requests_async=self.abort_in_core)
        self.output_processor = SimpleNamespace(process_outputs=self.process)
        markers = {"reasoning_start_token_ids": [OPEN], "reasoning_end_token_ids": [CLOSE], "reasoning_parser": ""}
        self.vllm_config = SimpleNamespace(
            reasoning_config=SimpleNamespace(enabled=has_markers, natural_reasoning_end_token_ids=[CLOSE], **markers),
            structured_outputs_config=SimpleNamespace(enable_in_reasoning=False),
            scheduler_config=SimpleNamespace(policy=policy),
            aux_output_config=SimpleNamespace(enable_return_routed_experts=False),
        )
        self.tokenizer = TOKENIZER
        self.app = SimpleNamespace(state=SimpleNamespace(engine_client=self))

    def shutdown(self, timeout=None):
        pass

    pause_generation = resume_generation = shutdown

    async def sleep(self):
        return self.refusal

    wake_up = checkpoint_prepare = checkpoint_restore = sleep

    async def add(self, request):
        self.added.append(request)
        self.in_core[request.request_id] = request, list(request.prompt_token_ids)

    async def abort_in_core(self, ids):
        for each in ids:
            self.in_core.pop(each, None)

    async def abort(self, request_id, internal):
        self.replies[request_id].append(None)
        await self.engine_core.abort_requests_async([request_id])

    def process(self, outputs, engine_core_timestamp=None):
        for output in outputs:
            self.replies[output.request_id] += output.new_token_ids + [None] * (output.finish_reason is not None)

    def running(self):
        return list(self.in_core)

    async def next_step(self):
        await asyncio.sleep(0.001)
        self.step()

    def step(self):
        outputs, self.steps = [], self.steps + 1
        for name in self.running():
            request, ids = self.in_core[name]
            before, is_last = len(ids), False
            while len(ids) < before + self.stride and not is_last:
                is_last = self._write(request.sampling_params.thinking_token_budget, ids)
            outputs.append(SimpleNamespace(request_id=name, new_token_ids=ids[before:], finish_reason=is_last or None))
            if is_last:
                del self.in_core[name]
        for start in range(0, len(outputs), self.chunk):
            self.output_processor.process_outputs(outputs[start : start + self.chunk], self.steps)

    def _write(self, budget, ids):
        """Adds one token, and returns whether it is the last."""
        if CLOSE in ids:
            answered = sum(token != BREAK for token in ids[ids.index(CLOSE) + 1 :])
            ids.append(self.answer[answered])
            return answered + 1 == len(self.answer)
        is_spent = ids.count(WORD) >= min(self.thought_tokens, 10**6 if budget is None else budget)
        ids.append(OPEN if OPEN not in ids else CLOSE if is_spent else WORD)
        return False

    async def application(self, scope, receive, send):
        """The reply is the tokens."""
        body, name = json.loads((await receive())["body"]), str(len(self.replies))
        self.replies[name] = reply = []
        sampling = Sampling(**{key: value for key, value in body.items() if hasattr(Sampling, key)})
        request = CoreRequest(
            name,
            [0] * body.get("prompt_tokens", 1),
            sampling,
            mm_features=body.get("images"),
            arrival_time=time.monotonic(),
        )
        await self.engine_core.add_request_async(request)
        while None not in reply:
            await self.next_step()
        await send({"type": "http.response.start", "status": 200, "headers": []})
        await send({"type": "http.response.body", "body": json.dumps(reply[:-1]).encode()})
