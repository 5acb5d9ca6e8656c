import ast
import importlib
import inspect
import json
import pkgutil
import re
from collections import Counter
from importlib.util import find_spec

import pytest
import typer

from tests.support.engines import ROOT
from tokenbudget.basics.moved import MOVED
from tokenbudget.cli import app
from tokenbudget.planning import Options

FIXTURES = ROOT / "tests/fixtures"
# Each command, exported name and method with its flags or arguments: of versions 0.1 and 0.2, 0.3's new ones, and 0.4.
RELEASED = [
    pair for path in sorted(FIXTURES.glob("released_names*.json")) for pair in json.loads(path.read_text()).items()
]
RELEASED_MODULES = (FIXTURES / "released_modules.txt").read_text().split()


@pytest.mark.parametrize(("name", "took"), RELEASED, ids=[name for name, _ in RELEASED])
def test_a_released_name_takes_all_that_it_took(name, took):
    if name.startswith("command:"):
        command = typer.main.get_command(app).commands[name.removeprefix("command:")]
        assert set(took) <= {flag for parameter in command.params for flag in parameter.opts}
        return
    found = pkgutil.resolve_name(name)
    assert set(took) <= (set(inspect.signature(found).parameters) if took else set())


def test_what_the_last_release_took_by_position_keeps_its_place():
    released = json.loads((FIXTURES / "released_names-0.4.json").read_text())
    for name, took in released.items():
        if took and not name.startswith("command:"):
            takes = inspect.signature(pkgutil.resolve_name(name)).parameters.values()
            in_order = [each.name for each in takes if each.kind is each.POSITIONAL_OR_KEYWORD and each.name != "self"]
            by_position = [each for each in took if each in in_order]
            assert in_order[: len(by_position)] == by_position, name


def test_every_released_module_is_still_found():
    assert [name for name in RELEASED_MODULES if not find_spec(MOVED.get(name, name))] == []


@pytest.mark.parametrize(
    "old", [name for name in RELEASED_MODULES if name in MOVED and not re.search("hf_|vllm", name)]
)
def test_a_moved_module_answers_to_its_old_name(old):
    assert importlib.import_module(old) is importlib.import_module(MOVED[old])


def test_options_keep_their_earlier_names():
    options = Options(arrival_rate=4, replicas=2, max_p95=9)
    assert (options.replica().rate, options.target.p95_s) == (2, 9)


def test_no_class_or_constant_is_defined_twice():
    names = Counter()
    for path in ROOT.glob("tokenbudget/**/*.py"):
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ClassDef):
                names[node.name] += 1
            elif isinstance(node, ast.Assign):
                names.update(each.id for target in node.targets for each in ast.walk(target) if hasattr(each, "id"))
    assert [name for name, count in names.items() if count > 1 and name[0].isupper()] == []
