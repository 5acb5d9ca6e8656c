"""Reads YAML that a person wrote, within limits on its size and nesting."""

import re
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.stored import DEEPEST
from tokenbudget.basics.text import read_text

LARGEST_YAML_BYTES = 2**20
MOST_YAML_VALUES = 20_000
LONGEST_TEXT = 2**16


class _Extent(NamedTuple):
    """How large a node is with its aliases written out."""

    values: int
    characters: int
    depth: int


class _Loader(yaml.SafeLoader):
    """YAML 1.1 reads 4:00:00 as 14400 and 010 as 8, and lets a repeated key win silently. This does neither."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._extents: dict[yaml.Node, _Extent] = {}
        self._depth = self._values = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        mark = self.peek_event().start_mark
        self._depth += 1
        self._values += 1
        _check_limits(_Extent(self._values, 0, self._depth), mark)
        is_alias = self.check_event(yaml.AliasEvent)
        node: Any = super().compose_node(parent, index)
        self._depth -= 1
        if not is_alias:
            self._extents[node] = self._extent(node)
            _check_limits(self._extents[node], mark)
            _check_slips(node)
        elif node not in self._extents:
            raise yaml.MarkedYAMLError(problem="an alias stands inside its own anchor", problem_mark=mark)
        return node

    def _extent(self, node: yaml.Node) -> _Extent:
        if isinstance(node, yaml.ScalarNode):
            if len(node.value) > LONGEST_TEXT:
                problem = f"a text may have {LONGEST_TEXT:,} characters at most"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
            return _Extent(1, len(node.value), 1)
        children = (
            [child for pair in node.value for child in pair] if isinstance(node, yaml.MappingNode) else node.value
        )
        values, characters, depths = zip(_Extent(0, 0, 0), *(self._extents[child] for child in children), strict=True)
        return _Extent(1 + sum(values), sum(characters), 1 + max(depths))

    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (ValueError, LookupError, AttributeError, TypeError, OverflowError):  # such as the date 2026-13-01
            problem = f"{node.value!r:.40} is not a valid {node.tag.rpartition(':')[2]}; if it is text, quote it"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark) from None

    def decimal(self, node: yaml.ScalarNode) -> int | str:
        return int(node.value) if re.fullmatch(r"[-+]?\d+(_\d+)*", node.value) else str(node.value)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.decimal)


def _check_limits(extent: _Extent, mark: Any) -> None:
    if extent.depth > DEEPEST:
        raise yaml.MarkedYAMLError(problem=f"values nest more than {DEEPEST} deep", problem_mark=mark)
    if extent.values > MOST_YAML_VALUES or extent.characters > LARGEST_YAML_BYTES:
        problem = (
            f"the limit is {MOST_YAML_VALUES:,} values and {LARGEST_YAML_BYTES // 2**20} MB, with aliases written out"
        )
        raise yaml.MarkedYAMLError(problem=problem, problem_mark=mark)


def _check_slips(node: yaml.Node) -> None:
    """Valid YAML that does not mean what its author meant."""
    if isinstance(node, yaml.MappingNode):
        keys = Counter(key.value.casefold() for key, _ in node.value if isinstance(key, yaml.ScalarNode))
        if repeated := [key for key, count in keys.items() if count > 1]:
            raise yaml.MarkedYAMLError(problem=f"{repeated[0]} is given twice", problem_mark=node.start_mark)
    elif isinstance(node, yaml.SequenceNode):
        for left, right in pairwise(item for item in node.value if isinstance(item, yaml.ScalarNode)):
            touching = right.start_mark.index - left.end_mark.index == 1
            if touching and re.fullmatch(r"\d{1,3},0\d\d", f"{left.value},{right.value}"):
                problem = f"{left.value},{right.value} reads as two numbers; leave out the thousands separator"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=left.start_mark)


def read_yaml(path: Path) -> Any:
    lines = read_text(path, LARGEST_YAML_BYTES).replace("\u00a0", " ").split("\n")
    text = "\n".join(line.rstrip(" \t") for line in lines)
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError, OverflowError) as error:  # the last two from an escape such as \UFFFFFFFF
        mark = getattr(error, "problem_mark", None)
        tabs = " YAML is indented with spaces, not tabs." if "\t" in text else ""
        raise TokenBudgetError(
            f"{path}{f', line {mark.line + 1}' if mark else ''}: {getattr(error, 'problem', error)}.{tabs}"
        ) from None
