"""Real questions of five tasks as chat requests, with no instruction of ours that would give the task away."""

import json
from functools import cache

from tests.support.engines import REFERENCE_DATA
from tokenbudget.harness.questions import load_questions

FIVE_TASKS = ("gsm8k", "aime", "arc_challenge", "cruxeval", "bbh")


def chat(question, system=None):
    return {
        "messages": [{"role": "system", "content": system}] * bool(system) + [{"role": "user", "content": question}]
    }


@cache
def texts(task):
    return [each.get("question") or f"{each['code']}\nf({each['input']})" for each in load_questions(task)]


def split(rng, examples=60, others=700):
    shuffled = {task: rng.permutation(texts(task)).tolist() for task in FIVE_TASKS}
    return tuple(
        {task: own[part] for task, own in shuffled.items()} for part in (slice(examples), slice(-others, None))
    )


def write_examples(path, by_task, system=None):
    """`system` is one prompt, or one for each task."""
    systems = system if isinstance(system, dict) else dict.fromkeys(by_task, system)
    rows = (chat(text, systems[task]) | {"task": task} for task, own in by_task.items() for text in own)
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def other_chats():
    return [json.loads(line)["messages"] for line in (REFERENCE_DATA / "chats/mt_bench_101.jsonl").open()]
