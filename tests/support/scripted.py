"""An engine that says what a test tells it to, for the edge cases of the budget rule."""

from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from tokenbudget.thinking.engine import Engine, Update
from tokenbudget.thinking.job import Job
from tokenbudget.thinking.scheduler import run_jobs
from tokenbudget.thinking.settings import Settings
from tokenbudget.thinking.vocabulary import Vocabulary


def tokenizer(whole=("<think>", "</think>"), template=""):
    """One token a byte, and one for each of `whole`."""
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    core = Tokenizer(models.BPE({byte: index for index, byte in enumerate(alphabet)}, []))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    core.decoder = decoders.ByteLevel()
    core.add_special_tokens(["<eos>"])
    core.add_tokens(list(whole))
    return PreTrainedTokenizerFast(tokenizer_object=core, eos_token="<eos>", chat_template=template)


class ScriptedEngine(Engine):
    """`script` maps the ids so far to the next one. In place of a banned id the engine says "?"."""

    name = device = "scripted"
    context_length = cache_tokens = 10**6
    max_batch, block_tokens = 64, 1

    def __init__(self, vocabulary, script, tokens_per_step=1):
        self.vocabulary, self.script, self.tokens_per_step = vocabulary, script, tokens_per_step
        self.requests, self.running = [], {}

    def submit(self, key, request):
        self.requests.append(request)
        self.running[key] = request, list(request.prompt)

    def cancel(self, key):
        del self.running[key]

    def step(self):
        updates = []
        for key, (request, ids) in list(self.running.items()):
            tokens, finished = [], False
            while len(tokens) < self.tokens_per_step and not finished:
                token = self.script(ids)
                tokens.append(self.vocabulary.encode("?")[0] if token in request.banned else token)
                ids.append(tokens[-1])
                finished = tokens[-1] in request.stop or len(ids) - len(request.prompt) == request.max_tokens
            if finished:
                del self.running[key]
            updates.append(Update(key, tokens, finished))
        return updates


class Scene:
    """A model whose thought and answer are given token by token, and which then says "x" for ever."""

    def __init__(
        self, thought=(), answer=("4", "2", "<eos>"), prompt="Q?", tokens=None, markers=(None, None), tokens_per_step=1
    ):
        self.tokenizer = tokens or tokenizer()
        self.vocabulary = vocabulary = Vocabulary(self.tokenizer, [self.tokenizer.eos_token_id], *markers)
        self.prompt = vocabulary.open_thought(prompt, self.tokenizer.encode)
        self.thought, self.answer = ([self._id(piece) for piece in pieces] for pieces in (thought, answer))
        self.engine = ScriptedEngine(vocabulary, self._next, tokens_per_step)

    def _id(self, piece):
        (token,) = [piece] if isinstance(piece, int) else self.tokenizer.encode(piece)
        return token

    def _next(self, ids):
        answering = [each.context for each in self.job.answers.values() if ids[: len(each.context)] == each.context]
        script, at = (
            (self.answer, len(ids) - len(answering[0])) if answering else (self.thought, len(ids) - len(self.prompt))
        )
        return script[at] if at < len(script) else self._id("x")

    def run(self, *budgets, holds_answer=None, **settings):
        self.job = Job(self.vocabulary, Settings(**{"max_gen_toks": 24} | settings), self.prompt, budgets, seed=0)
        self.job.holds_answer = holds_answer
        assert list(run_jobs(self.engine, [self.job])) == [self.job]
        assert not self.engine.running
        replies = [self.job.reply(budget) for budget in budgets]
        return replies[0] if len(budgets) == 1 else replies

    @property
    def final_prompt(self):
        return self.engine.requests[-1].prompt
