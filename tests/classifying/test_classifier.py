import json
import random

import numpy as np
import pytest
from prometheus_client import REGISTRY

from tests.serving.test_middleware import BUDGET, Server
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
from tokenbudget import TokenBudgetError, solve
from tokenbudget.planning import Policy, policy

WORDS = {
    "gsm8k": "apples dollars cost buys each total many price sells weekly",
    "bbh": "premise conclusion valid therefore argument whoever deductively follows syllogism implies",
}
CHINESE = {"gsm8k": "苹果价格买卖每个总共多少元", "bbh": "前提结论有效因此论证推理蕴含"}
RULES = "".join(f"Rule {number} of the house is never to guess. " for number in range(200))


def made_up(vocabularies, count, seed=0, joint=" "):
    rng, words = random.Random(seed), {task: own.split() if joint else own for task, own in vocabularies.items()}
    return {task: [joint.join(rng.choices(own, k=8)) for _ in range(count)] for task, own in words.items()}


@pytest.fixture
def trained(tmp_path):
    def train(examples, system=None, tasks=tuple(WORDS)):
        plan = solve("paper", mix=dict.fromkeys(tasks, 1))
        return policy(plan, classify=write_examples(tmp_path / "examples.jsonl", examples, system))

    return train


def share_found(deployed, by_task, system=None):
    systems = system if isinstance(system, dict) else dict.fromkeys(by_task, system)
    return np.mean([deployed.guess(chat(text, systems[task])) == task for task, own in by_task.items() for text in own])


def test_real_questions_get_their_task_and_other_chats_the_fallback(trained, datasets):
    examples, others = split(np.random.default_rng(9), others=200)
    deployed = trained(examples, tasks=FIVE_TASKS)
    assert share_found(deployed, others) == pytest.approx(deployed.classifier.right_share, abs=0.04)
    assert share_found(deployed, others) > 0.92
    assert np.mean([deployed.guess({"messages": each}) is None for each in other_chats()]) > 0.85


def test_an_agents_log_teaches_it_and_a_follow_up_keeps_its_task(datasets, tmp_path):
    examples, others = split(rng := np.random.default_rng(9), others=40)
    deployed = policy(solve("paper"), classify=write_agent_log(tmp_path / "agents.jsonl", examples))
    for kind, pairs in conversations(others, rng).items():
        right, wrong = right_and_wrong(deployed, pairs)
        assert right >= (0.7 if kind == "real follow-ups" else 0.9) and wrong <= 0.05, kind


@pytest.mark.parametrize(("vocabularies", "joint"), [(WORDS, " "), (CHINESE, "")])
@pytest.mark.parametrize("system", [None, RULES])
def test_any_language_works_under_any_shared_system_prompt(trained, vocabularies, joint, system):
    deployed = trained(made_up(vocabularies, 30, joint=joint), system)
    assert share_found(deployed, made_up(vocabularies, 50, 1, joint), system) > 0.9
    assert share_found(deployed, made_up(vocabularies, 50, 1, joint), "Another prompt.") > 0.9
    assert deployed.guess(chat("Write a poem about the sea", system)) is None


def test_a_short_new_question_is_learnt_and_found_behind_tool_results(tmp_path):
    first, asked = made_up(WORDS, 30)["gsm8k"], made_up(WORDS, 30, 1)["bbh"]
    rows = [chat(text * 3) | {"task": "gsm8k"} for text in first]
    rows += [after(text * 3, short) | {"task": "bbh"} for text, short in zip(first, asked, strict=True)]
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, rows)))
    deployed = policy(solve("paper"), classify=tmp_path / "a.jsonl")
    results = [{"role": "user", "content": [{"type": "tool_result", "content": "4"}]}] * 60
    assert deployed.guess(chat(WORDS["gsm8k"])) == "gsm8k"
    assert deployed.guess({"messages": after(WORDS["gsm8k"], WORDS["bbh"])["messages"] + results}) == "bbh"


def test_a_system_prompt_that_differs_only_in_its_middle_tells_tasks_apart(trained):
    alike = dict.fromkeys(WORDS, WORDS["bbh"])
    systems = {task: f"{RULES[:3000]}\nYou help with {task}.\n{RULES[:3000]}" for task in alike}
    assert "confuses" in " ".join(trained(made_up(alike, 30)).notes)
    assert share_found(trained(made_up(alike, 30), systems), made_up(alike, 50, 1), systems) > 0.95


def test_the_policy_holds_no_word_stays_small_and_reads_back(trained, tmp_path):
    deployed = trained(made_up(WORDS, 30))
    (tmp_path / "policy.json").write_text(text := deployed.to_json())
    assert not [word for own in WORDS.values() for word in own.split() if len(word) > 5 and word in text]
    assert Policy.read(tmp_path / "policy.json") == deployed and len(text) < 2e6
    (tmp_path / "policy.json").write_text(text.replace('"table": "', '"table": "AAAA'))
    with pytest.raises(TokenBudgetError, match="table is damaged"):
        Policy.read(tmp_path / "policy.json")


def test_weak_spots_are_named(trained, tmp_path, cli):
    examples = made_up(WORDS | {"poems": "sea moon love rose wind"}, 30)
    deployed = trained(examples | {"bbh": examples["bbh"][:5]}, tasks=(*WORDS, "aime"))
    for said in ("no examples of aime", "few examples of bbh (5)", "no task poems"):
        assert said in " ".join(deployed.notes)
    assert deployed.guess(chat("sea moon rose love wind")) is None
    (tmp_path / "plan.json").write_text(solve("paper").to_json())
    assert "Cross-validated" in cli("policy", tmp_path / "plan.json", "--classify", tmp_path / "examples.jsonl").stderr
    with pytest.raises(TokenBudgetError, match="no request whose `task`"):
        trained({"poems": examples["poems"]})


@pytest.mark.parametrize(
    "body", [{}, {"messages": 5}, {"messages": [5, {"role": "user", "content": [5]}], "tools": [5]}]
)
def test_a_malformed_body_resembles_nothing(trained, body):
    assert trained(made_up(WORDS, 30)).guess(body) is None


def test_a_name_wins_and_a_guess_changes_only_the_budget_and_says_so(trained, tmp_path, monkeypatch):
    monkeypatch.setenv("TOKENBUDGET_LOG", str(tmp_path / "requests.jsonl"))
    deployed = trained(made_up(WORDS, 30))
    tasks = {name: fields | {"temperature": 0.6} for name, fields in deployed.tasks.items()}
    (tmp_path / "policy.json").write_text(deployed.model_copy(update={"tasks": tasks}).to_json())
    server, body = Server(tmp_path / "policy.json"), chat(WORDS["gsm8k"])
    before = REGISTRY.get_sample_value("tokenbudget_guessed_requests_total", {"task": "gsm8k"}) or 0
    _, headers, given = server(body)
    assert json.loads(given) == body | {BUDGET: deployed.budget("gsm8k")}
    assert (headers[b"x-task"], headers[b"x-task-guessed"]) == (b"gsm8k", b"true")
    assert REGISTRY.get_sample_value("tokenbudget_guessed_requests_total", {"task": "gsm8k"}) == before + 1
    for named, task in (("bbh", b"bbh"), ("unknown", b"(fallback)")):
        headers = server(body, named)[1]
        assert (headers[b"x-task"], b"x-task-guessed" in headers) == (task, False)
    assert server({"input": WORDS["bbh"]}, None, "/v1/messages")[1][b"x-task"] == b"bbh"
    server.middleware.log.close()
    lines = map(json.loads, (tmp_path / "requests.jsonl").read_text().splitlines())
    assert [line["task_guessed"] for line in lines] == [True, False, False, True]
