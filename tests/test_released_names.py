import ast
import importlib
import inspect
import json
import pkgutil
from collections import Counter

import pytest
import typer

from tests.support.engines import ROOT
from tokenbudget.basics.moved import MOVED
from tokenbudget.cli import app
from tokenbudget.planning import Options

# Each command, exported name and method of versions 0.1 and 0.2, with its flags or arguments; then what 0.3 added.
RELEASED = json.loads((ROOT / "tests/fixtures/released_names.json").read_text())
RELEASED |= json.loads((ROOT / "tests/fixtures/released_names-0.3.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_takes_all_that_it_took(name):
    if name.startswith("command:"):
        command = typer.main.get_command(app).commands[name.removeprefix("command:")]
        takes = {flag for parameter in command.params for flag in parameter.opts}
    else:
        found = pkgutil.resolve_name(name)
        takes = set(inspect.signature(found).parameters) if RELEASED[name] else set()
    assert set(RELEASED[name]) <= takes


@pytest.mark.parametrize("old", [name for name in MOVED if "hf_" not in name and "vllm" not in name])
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
