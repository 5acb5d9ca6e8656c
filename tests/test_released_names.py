import importlib

import pytest

from tokenbudget.basics.moved import MOVED
from tokenbudget.planning import Options


@pytest.mark.parametrize("old", [name for name in MOVED if "hf_" not in name and "vllm" not in name])
def test_a_moved_module_answers_to_its_old_name(old):
    assert importlib.import_module(old) is importlib.import_module(MOVED[old])


def test_options_keep_their_earlier_names():
    options = Options(arrival_rate=4, replicas=2, max_p95=9)
    assert (options.replica().rate, options.target.p95_s) == (2, 9)
