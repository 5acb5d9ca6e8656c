"""`tokenbudget profile --url`: the probe's bursts as chat completions, so that they pay what real requests pay."""

import asyncio
import random
import time
from dataclasses import replace
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.engines.server_metrics import cache_on, samples
from tokenbudget.policies.policy import BUDGET
from tokenbudget.profiles import ProfileFit
from tokenbudget.profiles.probe import PROBE_SECONDS, Burst, Limits, probe
from tokenbudget.replay.client import Call, Client

UNKNOWN_CONTEXT = 2048
_WORDS = ("the", "of", "and", "to", "in", "is", "that", "it", "for", "on", "as", "with", "by", "at", "from", "or")


def probe_url(
    url: str,
    key: str | None = None,
    model: str | None = None,
    max_batch: int | None = None,
    cache_tokens: int | None = None,
    seconds: float = PROBE_SECONDS,
) -> ProfileFit:
    with asyncio.Runner() as loop:
        client = loop.run(Client(url, key, seconds).__aenter__())
        try:
            served = loop.run(client.served_model())
            client.model, sender = model or str(served["id"]), _Sender(client)
            context = served["max_model_len"] if isinstance(served["max_model_len"], int) else UNKNOWN_CONTEXT
            limits = Limits.of(context, max_batch, cache_on(loop.run(sender.metrics_when_idle())), cache_tokens)
            limits = replace(limits, shortest_prompt=loop.run(sender.calibrate()))
            return probe(lambda burst: loop.run(sender.send(burst)), limits, f"a server of {client.model}", seconds)
        finally:
            loop.run(client.__aexit__())


class _Sender:
    def __init__(self, client: Client) -> None:
        self._client, self._random = client, random.Random()  # unseeded, or a second probe would find the first's cache
        self._template_tokens, self._word_tokens = 0.0, 1.0
        self._takes_budget = True

    async def metrics_when_idle(self) -> str:
        for _ in range(10):  # the gauges lag behind our own last burst
            metrics = await self._client.metrics()
            gauges = [
                each for state in ("running", "waiting") for each in samples(metrics, f"vllm:num_requests_{state}")
            ]
            if not (busy := sum(each.value for each in gauges)):
                return metrics
            await asyncio.sleep(0.2)
        raise TokenBudgetError(
            f"The server has {busy:.0f} other requests in flight, and the probe needs it idle. For one that is in "
            "use, fit its log: tokenbudget profile LOG."
        )

    async def calibrate(self) -> int:
        """Finds how many tokens the template and a word take, and returns the length of the shortest prompt."""
        self._takes_budget = (await self._client.send(self._call(1, 2), time.perf_counter())).status != 400
        (few, _, _), (many, _, _) = [await self._one(words, 2) for words in (4, 44)]
        self._word_tokens = max(0.1, (many - few) / 40)
        self._template_tokens = few - 4 * self._word_tokens
        return few

    def _call(self, words: int, output: int) -> Call:
        text = " ".join(self._random.choices(_WORDS, k=words))
        body: dict[str, Any] = {"messages": [{"role": "user", "content": text}], "max_tokens": output}
        return Call(body | {"ignore_eos": True} | ({BUDGET: output} if self._takes_budget else {}))

    async def _one(self, words: int, output: int) -> tuple[int, int, float]:
        attempt = await self._client.send(self._call(words, output), time.perf_counter())
        if attempt.latency_s is None:
            raise TokenBudgetError(f"A request of the probe failed: {attempt.error or 'it timed out'}.")
        counts = [(attempt.usage or {}).get(key) for key in ("prompt_tokens", "completion_tokens")]
        if not isinstance(counts[0], int) or counts[1] != output:
            raise TokenBudgetError(
                f"The probe asked for {output} tokens, and the server counted {counts[1]}. It needs a server that "
                "takes ignore_eos and reports its usage, as vLLM does."
            )
        return counts[0], output, attempt.latency_s

    async def send(self, burst: Burst) -> list[tuple[int, int, float]]:
        await self.metrics_when_idle()
        words = max(4, round((burst.prompt - self._template_tokens) / self._word_tokens))
        return await asyncio.gather(*(self._one(words, burst.output) for _ in range(burst.size)))
