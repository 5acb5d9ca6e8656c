"""Finding a request's task: from 60 questions of each of five datasets, on their other questions and on other chats."""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import timed, verdict
from tests.support.labelled_requests import (
    FIVE_TASKS,
    after,
    chat,
    conversations,
    other_chats,
    right_and_wrong,
    split,
    write_agent_log,
    write_examples,
)
from tokenbudget import solve
from tokenbudget.planning import policy

DRAWS = 5
ESSAY = "You are a careful assistant. Follow rule number {} of the house, and never guess. "
SETTINGS = {"no system prompt": None, "a long system prompt on all": "".join(map(ESSAY.format, range(100)))}
LARGE_BODIES = {
    "a question of 30 MB": chat("word " * 6_000_000),
    "Chinese, with such a system prompt": chat("".join(map(chr, range(0x4E00, 0x9FFF))) * 200, "思考。" * 2_000_000),
    "a million turns": {"messages": [{"role": "user", "content": "why? " * 500}] * 1_000_000},
    "many follow-ups": after("word " * 9000, *["Is that really so, and why do you think so?"] * 100),
    "a million parts and tools": chat([{"type": "text", "text": "a! " * 9000}] * 10**6, "b. " * 9000)
    | {"tools": [{"function": {"name": "f"}}] * 10**6},
}


def judged(plan, folder, system, seed):
    examples, others = split(np.random.default_rng(seed))
    deployed = policy(plan, classify=write_examples(folder / "examples.jsonl", examples, system))
    guesses = {task: [deployed.guess(chat(text, system)) for text in texts] for task, texts in others.items()}
    right = np.mean([np.mean([guess == task for guess in own]) for task, own in guesses.items()])
    wrong = np.mean([np.mean([guess not in (task, None) for guess in own]) for task, own in guesses.items()])
    first = [{"role": "system", "content": system}] * bool(system)
    turned_away = np.mean([deployed.guess({"messages": first + each}) is None for each in other_chats()])
    return deployed, (right, wrong, turned_away, deployed.classifier.right_share)


if __name__ == "__main__":
    plan = solve("paper", mix=dict.fromkeys(FIVE_TASKS, 1))
    with tempfile.TemporaryDirectory() as scratch:
        for setting, system in SETTINGS.items():
            policies, shares = zip(*(judged(plan, Path(scratch), system, seed) for seed in range(DRAWS)), strict=True)
            (least, _, fewest, _), (_, most, _, _), usual = (each(shares, axis=0) for each in (np.min, np.max, np.mean))
            figures = (
                f"right {usual[0]:.1%} (at worst {least:.1%}; it promised {usual[3]:.1%}), wrong {usual[1]:.1%} "
                f"({most:.1%}), other chats turned away {usual[2]:.1%} ({fewest:.1%})"
            )
            verdict(setting, figures, "92%, 2.5%, 85%", least >= 0.92 and most <= 0.025 and fewest >= 0.85)
        examples, others = split(rng := np.random.default_rng(DRAWS), others=200)
        from_agents = policy(plan, classify=write_agent_log(Path(scratch, "agents.jsonl"), examples))
    for kind, pairs in conversations(others, rng).items():
        right, wrong = right_and_wrong(from_agents, pairs)
        figures = f"right {right:.1%}, wrong {wrong:.1%}"
        verdict(f"trained on an agent's log, {kind}", figures, "80%, 5%", right >= 0.8 and wrong <= 0.05)
    deployed = policies[0]
    for what, body in {"a usual question": chat("How many eggs are left? " * 12), **LARGE_BODIES}.items():
        guess_ms = timed(lambda body=body: [deployed.guess(body) for _ in range(100)], repeats=5)[0] * 10
        verdict(f"a guess, on {what}", f"{guess_ms:.2f} ms", "1 ms", guess_ms <= 1)
    megabytes = len(json.dumps(deployed.model_dump(mode="json"))) / 1e6
    verdict("the policy", f"{megabytes:.2f} MB", "2 MB", megabytes < 2)
