"""Compiles a function with Numba when it is first needed, and keeps the result for later processes."""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any


@cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Numba would keep it beside the source, where it would outlive an uninstall. NUMBA_CACHE_DIR still wins."""
    from numba import config, njit

    chosen = config.CACHE_DIR
    try:
        config.CACHE_DIR = chosen or str(Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "tokenbudget"))
        return njit(function, boundscheck=True, cache=True)
    except RuntimeError:  # there is no home, or no folder that can be written
        return njit(function, boundscheck=True)
    finally:
        config.CACHE_DIR = chosen
