import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from tokenbudget.cli.options import ConfigFile, Json
from tokenbudget.cli.output import say, say_heading, say_progress

if TYPE_CHECKING:
    from tokenbudget.sweep.config import Config
    from tokenbudget.sweep.shards import Shard


def status(config: ConfigFile, as_json: Json = False) -> None:
    """Show what a sweep has done and what is missing."""
    from tokenbudget.sweep.candidates import read_sweeps

    file = read_sweeps(config)
    if as_json:
        records = {name: _record(settings) for name, settings in file.sweeps.items()}
        whole = {"complete": all(each["complete"] for each in records.values()), "candidates": records}
        print(json.dumps(whole if file.has_candidates else records[""], indent=2))
        return
    for name, settings in file.sweeps.items():
        say_heading(name)
        _say(settings)


def _checked_shards(settings: "Config") -> "list[Shard]":
    from tokenbudget.sweep import manifest
    from tokenbudget.sweep.shards import lay_out

    manifest.check(settings, shards := lay_out(settings))
    return shards


def _record(settings: "Config") -> dict[str, Any]:
    from tokenbudget.sweep import focusing, progress

    shards = _checked_shards(settings)
    state = None if settings.focus is None else focusing.current_state(settings, shards)
    record = {
        "complete": not progress.jobs_needed(settings, shards),
        "shards": list(map(asdict, progress.survey(shards))),
    }
    return record | ({"focus": state.model_dump()} if state else {})


def _say(settings: "Config") -> None:
    from tokenbudget.sweep import focusing, progress

    shards = _checked_shards(settings)
    if settings.focus is None:
        say_progress(progress.survey(shards))
        return
    state, spent = focusing.current_state(settings, shards), sum(shard.tokens_generated() for shard in shards)
    say(
        state.describe() if state else "No round has run under this focus and for these questions.",
        f"{spent:,} tokens are stored.",
    )
    if state and state.stopped and progress.jobs_needed(settings, shards):
        say("Some of its work is missing or out of date. Run or submit it again.")
