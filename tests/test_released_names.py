import importlib

import pytest

from tokenbudget.basics.moved import MOVED


@pytest.mark.parametrize("old", [name for name in MOVED if "hf_" not in name and "vllm" not in name])
def test_a_moved_module_answers_to_its_old_name(old):
    assert importlib.import_module(old) is importlib.import_module(MOVED[old])
