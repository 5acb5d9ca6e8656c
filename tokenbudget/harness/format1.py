"""Where the versions that wrote format 1 gave a model other tokens than this one does."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from tokenbudget.thinking.close import Close
from tokenbudget.thinking.markers import HARMONY, MISTRAL, THINK
from tokenbudget.thinking.vocabulary import Vocabulary


def change_since_format_1(
    vocabulary: Vocabulary, model_args: Mapping[str, Any]
) -> Literal["markers", "empty_thought"] | None:
    """Those versions knew three families, laid other markers out like <think>, and split up an empty thought."""
    markers, known = vocabulary.markers, [THINK, HARMONY, MISTRAL]
    if model_args.get("think_start_token") is not None:
        known.append(replace(THINK, start=markers.start, end=markers.end))
    if markers not in known:
        return "markers"
    opened = vocabulary.encode(markers.start) + vocabulary.encode(markers.line_break)
    split_up = opened + Close.resolved(vocabulary, as_served=False).ids(vocabulary)
    return None if vocabulary.without_thought(opened, "") in (None, split_up) else "empty_thought"
