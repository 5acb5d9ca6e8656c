"""A shard's journal as lm-eval's standard results and samples files, one pair for each budget."""

import json
import math
import time
from collections import defaultdict
from collections.abc import Iterator
from statistics import fmean, stdev
from typing import Any

from tokenbudget.basics.files import write_text
from tokenbudget.harness.records import means_record
from tokenbudget.sweep.agreeing import agreement_record, with_agreement
from tokenbudget.sweep.journal import Record
from tokenbudget.sweep.shards import Shard


def export(shard: Shard, stamp: str) -> None:
    journal = shard.journal
    tally = shard.tally(journal.answered_budgets())  # first, so that a timing that comes meanwhile shows as new
    units, timings, header = list(journal.units()), journal.timings(), journal.header()
    if header is None:
        return
    if shard.task.by_agreement:
        units = with_agreement(shard, units)
    files = {}
    for budget in sorted({int(budget) for unit in units for budget in unit["answers"]}):
        timed = {doc_id: by_budget[budget] for doc_id, by_budget in timings.items() if budget in by_budget}
        gen_kwargs = header["gen_kwargs"] | {"thinking_budget": budget}
        rows = [row for unit in units for row in _rows(shard, unit, gen_kwargs, timed)]
        results = _results(shard, header, gen_kwargs, rows, list(timed.values()))
        texts = {
            f"samples_{shard.task.name}_{stamp}.jsonl": "".join(json.dumps(row) + "\n" for row in rows),
            f"results_{stamp}.json": json.dumps(results, indent=1) + "\n",
        }
        for name, text in texts.items():
            write_text(shard.folder / f"budget-{budget}" / name, text)
            files[f"budget-{budget}/{name}"] = len(text)
    for path in shard.folder.glob(f"budget-*/*_{stamp}.json*"):
        if path.relative_to(shard.folder).as_posix() not in files:  # its answers are to be measured again
            path.unlink()
    journal.save("exported", {"tally": tally, "files": files})


def _rows(shard: Shard, unit: Record, gen_kwargs: Record, timed: dict[int, Record]) -> Iterator[Record]:
    question, repeat = dict(unit["question"]), unit["repeat"]
    arguments = {"gen_args_0": {"arg_0": question.pop("prompt"), "arg_1": gen_kwargs}}
    timing = timed.get(question["doc_id"]) if repeat == 0 else None
    side_file = f"../journal/{shard.journal.unit_path(question['doc_id'], repeat).name}"
    for scored in unit["answers"].get(str(gen_kwargs["thinking_budget"]), ()):
        row = question | {"arguments": arguments} | scored
        row |= {"repeat": repeat, "trials": 1, "latency_s": timing and timing["latency_s"]}
        yield row | {"thought_ref": {"file": side_file, "line": 2} | scored["thought_ref"]}


def _results(shard: Shard, header: Record, gen_kwargs: Record, rows: list[Record], timings: list[Record]) -> Record:
    name, model, earlier = shard.task.name, header["model"], shard.journal.earlier()
    values: dict[tuple[str, str], dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        for metric in row["metrics"]:
            values[metric, row["filter"]][row["doc_id"]].append(float(row[metric]))
    doc_ids = sorted({row["doc_id"] for row in rows})
    trials = len({(row["doc_id"], row["repeat"]) for row in rows})
    scores: dict[str, Any] = {"alias": name, "sample_len": trials}
    for (metric, filter_name), by_question in values.items():
        means = [fmean(repeats) for repeats in by_question.values()]
        scores[f"{metric},{filter_name}"] = fmean(value for repeats in by_question.values() for value in repeats)
        scores[f"{metric}_stderr,{filter_name}"] = stdev(means) / math.sqrt(len(means)) if len(means) > 1 else "N/A"
    task = header["settings"] | {
        "budget": gen_kwargs["thinking_budget"],
        "doc_ids": doc_ids,
        "trials": trials,
        "timings": timings,
        "earlier_timings": [each for each in earlier["timings"] if each["budget"] == gen_kwargs["thinking_budget"]],
        "means": means_record(name, rows),
    }
    task |= agreement_record(rows) if shard.task.by_agreement else {}
    config = header["task_config"]
    return {
        "results": {name: scores},
        "group_subtasks": {name: []},
        "configs": {name: config | {"generation_kwargs": gen_kwargs}},
        "versions": {name: config.get("metadata", {}).get("version")},
        "n-shot": {name: config.get("num_fewshot", 0)},
        "higher_is_better": {
            name: {entry["metric"]: entry.get("higher_is_better") for entry in config.get("metric_list", ())}
        },
        "n-samples": {name: {"original": len(shard.task.doc_ids), "effective": len(doc_ids)}},
        "config": {
            "model": model["engine"],
            "model_args": header["model_args"],
            "gen_kwargs": gen_kwargs,
            "random_seed": model["seed"],
        },
        "date": time.time(),
        "model_name": model["model"],
        "model_source": model["engine"],
        "lm_eval_version": model["versions"]["lm_eval"],
        "tokenbudget": model
        | {"batching": shard.journal.batching(), "earlier_batchings": earlier["batchings"], "tasks": {name: task}},
    }
