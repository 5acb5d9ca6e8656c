"""A shard's journal as lm-eval's standard results and samples files, one pair for each budget."""

import json
import math
import os
import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import asdict
from hashlib import sha256
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from tokenbudget.basics.files import write_text
from tokenbudget.basics.stored import RESULTS_FORMAT
from tokenbudget.harness.records import means_record, questions_record
from tokenbudget.sweep.agreeing import agreement_record, with_agreement
from tokenbudget.sweep.journal import Record
from tokenbudget.sweep.shards import Shard
from tokenbudget.sweep.verdicts import read_unit


def export(shard: Shard, stamp: str) -> None:
    made_from = shard.export_hash()  # first, so that a timing that comes meanwhile shows as new
    finished, timings, header = shard.finished(), shard.timings(), shard.header()
    if header is None:
        return
    stored = {turn: unit for own in finished.values() for turn, unit in own.items()}
    units = [read_unit(shard.task, turn[0], stored[turn])[0] for turn in shard.turns if turn in stored]
    if shard.task.by_agreement:
        units = with_agreement(shard, units)
    files = {}
    for budget, own in finished.items():
        folder, rows = shard.folder / f"budget-{budget}", list[Record]()
        timed = {doc_id: by_budget[budget] for doc_id, by_budget in timings.items() if budget in by_budget}
        gen_kwargs = header["gen_kwargs"] | {"thinking_budget": budget}
        for unit in units:
            if (turn := (unit["question"]["doc_id"], unit["repeat"])) in own:
                rows += _rows(unit, gen_kwargs, timed, os.path.relpath(own[turn].path.resolve(), folder.resolve()))
        results = _results(shard, header, gen_kwargs, rows, list(timed.values()))
        texts = {
            f"samples_{shard.task.name}_{stamp}.jsonl": "".join(json.dumps(row) + "\n" for row in rows),
            f"results_{stamp}.json": json.dumps(results, indent=1) + "\n",
        }
        for name, text in texts.items():
            write_text(folder / name, text)
            files[f"{folder.name}/{name}"] = sha256(text.encode()).hexdigest()
    for path in exported_files(shard.folder, stamp, besides=files):
        path.unlink()
    shard.journal.save("exported", {"made_from": made_from, "files": files})


def exported_files(folder: Path, stamp: str, besides: Collection[str] = ()) -> list[Path]:
    """What the sweep has exported into a shard's folder. It can all be made again from the journal."""
    return [path for path in folder.glob(f"budget-*/*_{stamp}*") if path.relative_to(folder).as_posix() not in besides]


def _rows(unit: Record, gen_kwargs: Record, timed: dict[int, Record], unit_file: str) -> Iterator[Record]:
    question, repeat = dict(unit["question"]), unit["repeat"]
    arguments = {"gen_args_0": {"arg_0": question.pop("prompt"), "arg_1": gen_kwargs}}
    timing = timed.get(question["doc_id"]) if repeat == 0 else None
    for scored in unit["answers"][str(gen_kwargs["thinking_budget"])]:
        row = question | {"arguments": arguments} | scored
        row |= {"repeat": repeat, "trials": 1, "latency_s": timing and timing["latency_s"]}
        yield row | {"thought_ref": {"file": unit_file, "line": 2} | scored["thought_ref"]}


def _results(shard: Shard, header: Record, gen_kwargs: Record, rows: list[Record], timings: list[Record]) -> Record:
    name, model, earlier = shard.task.name, header["model"] | {"format": RESULTS_FORMAT}, shard.journal.earlier()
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
        "questions": questions_record(rows, shard.task.gold_hash),
        "grader_version": shard.task.grader_version,
        "trials": trials,
        "timings": timings,
        "earlier_timings": [each for each in earlier["timings"] if each["budget"] == gen_kwargs["thinking_budget"]],
        "means": means_record(name, rows),
    }
    task |= agreement_record(rows) if shard.task.by_agreement else {}
    task |= {"groups": list(map(asdict, shard.task.groups))} if shard.task.groups else {}
    config = shard.task.config()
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
