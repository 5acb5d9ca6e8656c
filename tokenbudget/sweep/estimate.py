"""How long a sweep's remaining work would take on a profile's GPU, if every thought ran to its largest budget."""

import re
from collections.abc import Sequence

import numpy as np

from tokenbudget.queueing.profile import Profile, token_steps
from tokenbudget.sweep.config import Config
from tokenbudget.sweep.shards import Shard

CACHE_FILLED = 0.85  # on average, with staggered thoughts


def shard_hours(config: Config, shards: Sequence[Shard], profile: Profile, prompt_tokens: int) -> list[float]:
    """Shard 0 also times every task."""
    missing = [shard.missing() for shard in shards]
    seconds = [
        answering_s(profile, prompt_tokens, list(each.answers.values()), shard.settings.max_gen_toks)
        for shard, each in zip(shards, missing, strict=True)
    ]
    seconds[0] += config.profile_seconds * missing[0].batching + sum(
        profile.alone_s(prompt_tokens, shard.tokens(budgets))
        for shard, each in zip(shards, missing, strict=True)
        for budgets in each.timings.values()
    )
    return [each / 3600 for each in seconds]


def answering_s(profile: Profile, prompt: int, grids: list[tuple[int, ...]], answer: int) -> float:
    if not grids:
        return 0.0
    thoughts, branches = np.array([max(grid) for grid in grids], dtype=float), np.concatenate(grids, dtype=float)
    work_s = profile.work_s(prompt, thoughts).sum() + profile.work_s(prompt + branches, answer).sum()
    work_s -= profile.prefill_token_s * (prompt + branches).sum()  # answers find their thought in the cache
    steps = max(
        thoughts.max() + answer,
        (thoughts.sum() + answer * len(branches)) / (profile.max_batch or np.inf),
        token_steps(prompt, thoughts + answer).sum() / (CACHE_FILLED * (profile.cache_tokens or np.inf)),
    )
    return float(work_s + profile.step_s * steps)


def limit_hours(limit: str) -> float | None:
    """SLURM's M, M:S, H:M:S, D-H, D-H:M and D-H:M:S; None for no limit."""
    if not (found := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", limit.strip())):
        return None
    parts = [int(part) for part in found[2].split(":")]
    units = (1, 1 / 60, 1 / 3600) if found[1] or len(parts) == 3 else (1 / 60, 1 / 3600)
    return 24 * int(found[1] or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False)) or None


def overruns(config: Config, shards: Sequence[Shard], hours: Sequence[float]) -> list[str]:
    limit = limit_hours(config.slurm.time)
    if config.focus is not None or not (late := [index for index, each in enumerate(hours) if limit and each > limit]):
        return []
    worst = max(late, key=hours.__getitem__)
    return [
        f"{len(late)} of {len(shards)} shards would outlast slurm.time of {config.slurm.time}; {shards[worst].name} "
        f"takes about {hours[worst]:.2g} hours. A requeue loses the thoughts in flight. Raise the limit, or lower "
        "questions_per_shard before the sweep starts."
    ]
