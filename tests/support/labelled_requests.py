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


SHORT_FOLLOW_UPS = (
    "Yes",
    "No.",
    "Is that so?",
    "Why?",
    "Go on",
    "Are you sure about that?",
    "Thanks, please check it again.",
)


def after(first, *texts):
    """A conversation in which the user says each of `texts` after `first`."""
    replies = ([{"role": "assistant", "content": "It is 4."}, {"role": "user", "content": text}] for text in texts)
    return {"messages": chat(first)["messages"] + [turn for pair in replies for turn in pair]}


def agent_steps(question, count):
    """The requests of an agent, each of which repeats all the steps before it."""
    messages = chat(question)["messages"]
    for step in range(count):
        yield {"messages": messages}
        call = {"id": str(step), "function": {"name": "search", "arguments": "{}"}}
        result = {"role": "tool", "tool_call_id": str(step), "content": f"Result {step}"}
        messages = [*messages, {"role": "assistant", "content": None, "tool_calls": [call]}, result]


def write_agent_log(path, by_task, steps=12):
    rows = (body | {"task": task} for task, own in by_task.items() for text in own for body in agent_steps(text, steps))
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def conversations(by_task, rng):
    """By kind of conversation: pairs of a request and its task. Real follow-ups come from other people's chats."""
    asked = [(text, task) for task, own in by_task.items() for text in own]
    real = [turn["content"] for turns in other_chats() for turn in turns[2::2]]
    earlier = rng.permutation([text for text, _ in asked]).tolist()
    return {
        "an agent's later steps": [(list(agent_steps(text, 30))[-1], task) for text, task in asked],
        "short follow-ups": [(after(text, *rng.choice(SHORT_FOLLOW_UPS, 2).tolist()), task) for text, task in asked],
        "real follow-ups": [(after(text, real[rng.integers(len(real))]), task) for text, task in asked],
        "new questions": [(after(first, text), task) for first, (text, task) in zip(earlier, asked, strict=True)],
    }


def right_and_wrong(deployed, pairs):
    guesses = [(deployed.guess(body), task) for body, task in pairs]
    right, wrong = zip(*((guess == task, guess not in (task, None)) for guess, task in guesses), strict=True)
    return sum(right) / len(pairs), sum(wrong) / len(pairs)
