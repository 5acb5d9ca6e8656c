"""How many replies one score needs, in an lm-eval task that has `repeats`. A majority vote needs them all."""

import re
from collections.abc import Mapping
from typing import Any

# lm-eval's filters that change each reply by itself. Any other may compare the replies.
_OF_ONE_REPLY = (
    *("regex", "regex_pos", "multi_choice_regex", "remove_whitespace"),
    *("lowercase", "uppercase", "map", "format_span"),
)


def replies_needed(task_config: Mapping[str, Any], metric: str) -> int:
    """`metric` is a key of lm-eval's results, such as "exact_match,maj@8"."""
    name, _, filter_name = metric.partition(",")
    replies = int(task_config.get("repeats") or 1)
    filters = {each["name"]: each["filter"] for each in task_config.get("filter_list") or ()}
    for step in filters.get(filter_name, [{"function": "take_first"}]):
        if step["function"] == "take_first":
            return 1
        if step["function"] == "take_first_k":
            replies = min(replies, int(step["k"]))
        elif step["function"] not in _OF_ONE_REPLY:
            break
    if at_k := re.fullmatch(r"pass(?:@|_at_)(\d+)", name):
        return min(replies, int(at_k[1]))
    return 1 if re.match("(avg|mean)(@|_at_)", name) else replies
