"""Our grader beside lm-eval's stock scorers and Math-Verify, on published model outputs."""

import csv
import json
import re
from collections import defaultdict
from functools import cache

import math_verify
from lm_eval.api.metrics import exact_match_hf_evaluate
from lm_eval.filters import build_filter_ensemble
from lm_eval.tasks import TaskManager
from lm_eval.tasks._yaml_loader import load_yaml

from benchmarks import timed, verdict
from tests.support.engines import REFERENCE_DATA
from tokenbudget import grade

HOSTILE = [
    "\\boxed{",
    "[",
    "(",
    "9",
    "1,",
    "Answer: ",
    "answer is ",
    "**",
    "'",
    " ",
    "\n",
    "wait ",
    "$",
    "a=",
    "```",
    "result of ",
]
TARGETS = [("gsm8k", "1"), ("gpqa", "A"), ("cruxeval", "1"), ("bbh", "yes"), ("bbh", "] )"), ("bbh", "ab cd")]
TARGETS += [("text", "ab"), ("math", "x")]


def rows(name):
    found = [json.loads(line) for line in (REFERENCE_DATA / f"{name}.jsonl").read_text().split("\n") if line]
    for row in found:
        if row["correct"] is None and row["dataset"] == "aime":  # only the extracted answer was published
            row["correct"] = row["extracted"].strip().isdecimal() and int(row["extracted"]) in map(
                int, re.findall(r"\d+", row["target"])
            )
    return found


@cache
def stock_config(task):
    return load_yaml(INDEX[task].yaml_path, resolve_func=True)


def filtered(task, filter_name):
    """A stock task's filter and exact_match, as its YAML sets them up."""

    def score(row):
        config = stock_config(task.format(**row))
        steps = next(each["filter"] for each in config["filter_list"] if filter_name in (None, each["name"]))
        pipeline = build_filter_ensemble(
            "", [(step["function"], {k: v for k, v in step.items() if k != "function"}) for step in steps]
        )
        responses = [[row["response"]]]
        for step in pipeline.filters:
            responses = list(step().apply(responses, [{}]))
        options = {k: v for k, v in config["metric_list"][0].items() if k.startswith(("ignore", "regexes"))}
        return exact_match_hf_evaluate(responses, [row["target"]], **options)["exact_match"] == 1

    return score


def stock_aime(row):
    return stock_config("aime")["process_results"]({"Answer": row["target"]}, [row["response"]])["exact_match"] == 1


def ours(row):
    return grade(row["dataset"], row["response"], row["target"]).correct


def verified(row):
    return math_verify.verify(math_verify.parse(row["target"]), math_verify.parse(row["response"]))


def agreement(name, labelled, graders):
    for grader, score in graders.items():
        seconds, wrong = timed(lambda score=score: sum(score(row) != row["correct"] for row in labelled))
        print(
            f"{name} | {grader} | {1 - wrong / len(labelled):.1%} of {len(labelled)} | "
            f"{1000 * seconds / len(labelled):.2f} ms a row"
        )


def bbh(graders):
    published = list(csv.DictReader((REFERENCE_DATA / "graded/bbh_published_accuracy.csv").read_text().splitlines()))
    for grader, score in graders.items():
        verdicts = defaultdict(list)
        for row in rows("graded/bbh_codex_cot"):
            verdicts[row["subtask"]].append(score(row))
        gaps = [
            abs(100 * sum(verdicts[each["subtask"]]) / int(each["n"]) - float(each["accuracy_pct"]))
            for each in published
        ]
        print(
            f"BBH | {grader} | largest gap {max(gaps):.1f} points | {sum(gap > 1 for gap in gaps)} of 27 subtasks off "
            "by over 1"
        )


def math500():
    """Each published solution should pass against its own answer, and fail against a near miss of it."""
    problems = [json.loads(line) for line in (REFERENCE_DATA / "datasets/math500/test.jsonl").read_text().splitlines()]
    own = [{"dataset": "math", "response": p["solution"], "target": p["answer"], "correct": True} for p in problems]
    missed = [
        row
        | {"target": re.sub(r"[1-8]", lambda digit: str(int(digit[0]) + 1), row["target"], count=1), "correct": False}
        for row in own
        if re.search(r"[1-8]", row["target"])
    ]
    graders = {"ours": ours, "Math-Verify": lambda row: verified(row | {"target": f"${row['target']}$"})}
    agreement("MATH-500 solutions", own, graders)
    agreement("MATH-500, one digit of the gold changed", missed, graders)


def linear_time():
    def slowest(size):
        responses = ["Answer: " + unit * (size // len(unit)) for unit in HOSTILE]
        return max((timed(lambda r=r, d=d, t=t: grade(d, r, t))[0], r[8:20], d) for r in responses for d, t in TARGETS)

    small, large = slowest(10**6), slowest(4 * 10**6)
    verdict(
        f"the slowest of {len(HOSTILE) * len(TARGETS)} hostile responses",
        f"{small[0]:.2f} s at 1 MB {small[1:]}, {large[0] / small[0]:.1f}× at 4 MB",
        "linear",
        large[0] < 5 * small[0],
    )


if __name__ == "__main__":
    INDEX = TaskManager().task_index
    gsm8k = {f"lm-eval {name}": filtered("gsm8k", name) for name in ("strict-match", "flexible-extract")}
    agreement("GSM8K", rows("graded/gsm8k_gpt3"), {"ours": ours, **gsm8k, "Math-Verify": verified})
    agreement("AIME", rows("graded/aime_gpt4o_claude"), {"ours": ours, "lm-eval": stock_aime, "Math-Verify": verified})
    agreement(
        "CRUXEval",
        rows("graded/cruxeval_official"),
        {"ours": ours, "equal text": lambda row: row["response"].strip() == row["target"]},
    )
    numeric = [row for row in rows("answers") if row["dataset"] in ("gsm8k", "aime")]
    agreement("numeric samples", numeric, {"ours": ours, **gsm8k, "Math-Verify": verified})
    bbh({"ours": ours, "lm-eval": filtered("bbh_cot_fewshot_{subtask}", None)})
    math500()
    linear_time()
