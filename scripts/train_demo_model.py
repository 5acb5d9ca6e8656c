"""Train the bundled demo model on a CPU: python scripts/train_demo_model.py"""

import argparse
import random
from pathlib import Path

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast, Qwen3Config, Qwen3ForCausalLM

from tokenbudget.demo import MODEL
from tokenbudget.demo.puzzles import PUZZLE_KINDS, Puzzle, draw_puzzle

LARGEST_BUDGET = 72
BATCH = 32
UNSCORED = -100
CHAT_TEMPLATE = (
    "{% for message in messages %}<|im_start|>{{ message.content }}<|im_end|>{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>"
    "{% if enable_thinking is false %}<think>\n\n</think>\n\n{% endif %}{% endif %}"
)


def byte_tokenizer() -> PreTrainedTokenizerFast:
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    core = Tokenizer(models.BPE({byte: index for index, byte in enumerate(alphabet)}, []))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    core.decoder = decoders.ByteLevel()
    core.add_special_tokens(["<|endoftext|>", "<|im_start|>", "<|im_end|>"])
    core.add_tokens(["<think>", "</think>"])
    return PreTrainedTokenizerFast(
        tokenizer_object=core, eos_token="<|im_end|>", pad_token="<|endoftext|>", chat_template=CHAT_TEMPLATE
    )


def example(puzzle: Puzzle, tokenizer: PreTrainedTokenizerFast, rng: random.Random) -> list[tuple[int, int]]:
    """Pairs of the token that is fed and the token that the model should have written in its place."""

    def own(text: str) -> list[tuple[int, int]]:
        return [(token, token) for token in tokenizer.encode(text)]

    def forced(text: str) -> list[tuple[int, int]]:
        return [(token, UNSCORED) for token in tokenizer.encode(text)]

    thought = own(puzzle.working + "\n")
    if rng.random() < 0.25:
        close = own("</think>")
    else:
        # An exact budget cuts a thought short, or answers each early close with "Wait".
        wait = [(tokenizer.encode("W")[0], tokenizer.encode("</think>")[0]), *forced("ait")]
        budget = rng.randrange(len(thought) + 1 if rng.random() < 0.5 else LARGEST_BUDGET + 1)
        while len(thought) < budget:
            thought += wait + own(f", it is {puzzle.answer}.\n")
        thought = thought[:budget]
        # A server's cap may close the thought with no line break.
        close = forced(rng.choice(["\n</think>", "</think>"]))
    prompt = forced(f"<|im_start|>{puzzle.question}<|im_end|><|im_start|>")
    return prompt + own("<think>\n") + thought + close + own(f"\n\nAnswer: {puzzle.answer}<|im_end|>")


def train(steps: int, folder: Path) -> None:
    torch.manual_seed(0)
    rng = random.Random(0)
    tokenizer = byte_tokenizer()
    config = Qwen3Config(
        vocab_size=272,  # above the tokenizer's, as in the real Qwen3
        hidden_size=96,
        intermediate_size=256,
        num_hidden_layers=3,
        num_attention_heads=3,
        num_key_value_heads=3,
        head_dim=32,
        max_position_embeddings=40960,
        tie_word_embeddings=True,
        eos_token_id=tokenizer.eos_token_id,
        pad_token_id=tokenizer.pad_token_id,
        tokenbudget_demo=True,
    )
    model = Qwen3ForCausalLM(config)
    optimiser = torch.optim.AdamW(model.parameters(), betas=(0.9, 0.98), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 3e-3, total_steps=steps, pct_start=0.1, cycle_momentum=False
    )
    for step in range(steps):
        rows = [
            example(draw_puzzle(rng.choice(list(PUZZLE_KINDS)), rng, rarity=0.25), tokenizer, rng) for _ in range(BATCH)
        ]
        rows.sort(key=len)
        loss = 0.0
        for part in (rows[: BATCH // 2], rows[BATCH // 2 :]):  # halves of like length waste less on padding
            padding = [(tokenizer.pad_token_id, UNSCORED)]
            batch = torch.tensor([row + padding * (len(part[-1]) - len(row)) for row in part])
            loss += model(input_ids=batch[..., 0], labels=batch[..., 1], use_cache=False).loss / 2
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        optimiser.zero_grad()
        schedule.step()
        if step % 250 == 0:
            print(f"step {step}: loss {loss.item():.4f}", flush=True)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=6000)
    parser.add_argument("--output", type=Path, default=MODEL)
    arguments = parser.parse_args()
    train(arguments.steps, arguments.output)
