from unittest.mock import Mock

import pytest
from numba import config
from numba.core import caching

from tokenbudget.basics.compiling import compiled


@pytest.fixture
def double(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(config, "CACHE_DIR", "")
    return lambda number: 2 * number


@pytest.mark.parametrize("chosen", ["", "chosen"])
def test_compiled_code_is_kept_in_the_users_cache(double, chosen, tmp_path):
    config.CACHE_DIR = before = chosen and str(tmp_path / chosen)
    assert compiled(double)(2) == 4
    assert [path.parents[1].name for path in tmp_path.rglob("*.nbc")] == [chosen or "tokenbudget"]
    assert before == config.CACHE_DIR


def test_it_is_compiled_where_no_cache_can_be_written(double, monkeypatch, tmp_path):
    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", Mock(side_effect=PermissionError))
    assert compiled(double)(2) == 4
    assert compiled(double).signatures
    assert not list(tmp_path.iterdir())
