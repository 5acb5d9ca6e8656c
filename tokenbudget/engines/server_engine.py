"""A running vLLM server behind the Engine interface, through its completions route on token ids."""

from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

from tokenbudget.basics.errors import EngineError, TokenBudgetError
from tokenbudget.basics.validation import suggest
from tokenbudget.engines.extras import SERVER_ENGINE
from tokenbudget.engines.server_client import PassingError, ServerClient
from tokenbudget.engines.server_metrics import cache_on, samples
from tokenbudget.thinking.engine import Cache, Engine, Request, Update

COMPLETIONS = "/v1/completions"
_BIAS = 100.0  # the most that the route takes
_STEP_TOKENS = 2048  # the least that a server reads in one step by default


class ServerEngine(Engine):
    name = SERVER_ENGINE
    device = "a vLLM server"  # it does not say what it runs on
    end_of_turn: frozenset[int] = frozenset()  # nor this, which is read where the tokenizer is

    def __init__(self, client: ServerClient, model: str, max_batch: int) -> None:
        self.client = client
        self.model = model
        self.max_batch = max_batch
        self.tokens_received = 0
        self.card, self.base_card = self.ask_for_cards()
        if not isinstance(length := self.base_card.get("max_model_len"), int):
            raise TokenBudgetError(f"The server at {client.root} states no max_model_len, as a vLLM server does.")
        self.context_length: int = length
        self.cache = cache = cache_on(self._metrics()) or Cache(16, max_batch * length)
        self.block_tokens, self.cache_tokens = cache.block_tokens, cache.tokens * cache.engines
        self._held: dict[int, Request] = {}
        self._unheard: dict[int, Request] = {}
        self._read_up_to: dict[int, int] = {}  # by job, how many of its tokens the server has in its cache
        self._running: dict[int, tuple[Request, Future[None]]] = {}
        self._news: SimpleQueue[tuple[int, Update | Exception]] = SimpleQueue()

    def ask_for_cards(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """What the server lists of our model now, and of its base. The two differ for an adapter."""
        client, model = self.client, self.model
        cards = {str(card.get("id")): card for card in client.parsed(client.read("/v1/models"), "data")}
        if model not in cards:
            raise TokenBudgetError(f"The server at {client.root} has no model {model!r}; {suggest(model, cards)}")
        return cards[model], cards.get(str(cards[model].get("parent")), cards[model])

    def _metrics(self) -> str:
        """The text of /metrics, or nothing where a gateway hides it."""
        try:
            return self.client.read("/metrics", retries=0)
        except (EngineError, TokenBudgetError):
            return ""

    def tokens_for_others(self) -> float | None:
        """A count that grows only while the server generates for someone else. None if it cannot be known."""
        counts = samples(self._metrics(), "vllm:generation_tokens_total")
        return sum(sample.value for sample in counts) - self.tokens_received if counts else None

    def ask(self, prompt: str | list[int], tokens: int = 1, only: int | None = None) -> tuple[list[int], list[int]]:
        """The prompt's ids as the server has them, and a few greedy tokens: `only`, unless the server forces others."""
        body: dict[str, Any] = {"model": self.model, "prompt": prompt, "max_tokens": tokens, "temperature": 0}
        body |= {"ignore_eos": True, "return_token_ids": True, "add_special_tokens": False}
        body |= {} if only is None else {"allowed_token_ids": [only]}  # speculative decoding refuses a logit_bias
        choice = next(iter(self.client.parsed(self.client.read(COMPLETIONS, body), "choices")), {})
        return self._ids(choice, "prompt_token_ids"), self._ids(choice, "token_ids")

    def _ids(self, choice: dict[str, Any], key: str) -> list[int]:
        if not isinstance(ids := choice.get(key), list) or not all(isinstance(each, int) for each in ids):
            raise TokenBudgetError(
                f"The server at {self.client.root} does not return token ids, and a budget is counted in them. "
                "It must be a vLLM that knows return_token_ids, with no gateway that drops the field."
            )
        return ids

    def submit(self, key: int, request: Request) -> None:
        self._held[key] = request

    def _prefill(self, request: Request) -> int:
        cached = 0 if request.cache_salt else self._read_up_to.get(request.job, 0)
        return min(len(request.prompt), max(0, len(request.prompt) - cached) + 2 * self.block_tokens)

    def _release(self) -> None:
        """A CPU server crashes if it splits a seeded prompt over two steps, and no server says whether it is one."""
        prefill = sum(map(self._prefill, self._unheard.values()))
        for key, request in list(self._held.items()):
            prefill += self._prefill(request)
            too_much = request.settings.temperature and prefill > max(_STEP_TOKENS // 2, _STEP_TOKENS - self.max_batch)
            if len(self._running) >= self.max_batch or (self._unheard and too_much):
                break
            self._unheard[key] = self._held.pop(key)
            self._running[key] = request, self.client.start(self._run(key, request))

    def cancel(self, key: int) -> None:
        """The server gives a request up when its connection closes."""
        self._held.pop(key, None)
        self._unheard.pop(key, None)
        if key in self._running:
            self._running.pop(key)[1].cancel()

    def step(self) -> list[Update]:
        self._release()
        arrived = [self._news.get()]
        while not self._news.empty():
            arrived.append(self._news.get())
        updates: dict[int, Update] = {}
        for key, news in arrived:
            if key not in self._running:
                continue
            if isinstance(news, Exception):
                self.cancel(key)
                raise news
            request = self._running[key][0]
            if self._unheard.pop(key, None):
                self._read_up_to[request.job] = max(self._read_up_to.get(request.job, 0), len(request.prompt))
            self._read_up_to[request.job] += len(news.tokens)
            earlier = updates[key].tokens if key in updates else []
            updates[key] = Update(key, earlier + news.tokens, news.finished)
            if news.finished:
                del self._running[key]
        return list(updates.values())

    async def _run(self, key: int, request: Request) -> None:
        received: list[int] = []

        async def attempt() -> None:
            try:
                await self._stream(key, request, received)
            except PassingError:
                if not received:
                    raise
                # What came is good, and the draft asks for the rest as after any request that ends early.
                self.client.failures += 1
                self._news.put((key, Update(key, [], True)))

        try:
            await self.client.retried(attempt)
        except Exception as error:  # `step` raises it in the caller's thread
            self._news.put((key, error))

    async def _stream(self, key: int, request: Request, received: list[int]) -> None:
        finished = False
        async with self.client.response(COMPLETIONS, self._body(request)) as response:
            while event := await self.client.next_event(response):
                for choice in () if finished else self.client.parsed(event, "choices"):
                    if (reason := choice.get("finish_reason")) not in (None, "stop", "length"):
                        raise PassingError(f"it ended a request with {reason!r}")
                    if choice.get("prompt_token_ids") not in (None, request.prompt):
                        raise EngineError("The server ran other prompt tokens than it was given.")
                    has_nothing = not choice.get("text") and not choice.get("token_ids")
                    tokens, finished = [] if has_nothing else self._ids(choice, "token_ids"), reason is not None
                    received += tokens
                    self.tokens_received += len(tokens)
                    self._news.put((key, Update(key, tokens, finished)))
        if not finished:
            raise PassingError("a reply broke off")

    def _body(self, request: Request) -> dict[str, Any]:
        return {
            "model": self.model,
            "prompt": request.prompt,
            "max_tokens": request.max_tokens,
            **request.settings.sampling,  # neutral ones too, or the server's defaults would apply
            "seed": request.seed,
            "ignore_eos": True,
            "stop_token_ids": sorted(request.stop),
            "stream": True,
            "return_token_ids": True,
            **({"logit_bias": dict.fromkeys(request.banned, -_BIAS)} if request.banned else {}),
            **({"cache_salt": request.cache_salt} if request.cache_salt else {}),
        }
