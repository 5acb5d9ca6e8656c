import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

os.environ.update(HF_HUB_OFFLINE="1", HF_DATASETS_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1", VLLM_NO_USAGE_STATS="1")


@pytest.fixture(scope="session")
def require():
    """Skip where something is missing on a user's machine; in CI that is a failure."""

    def check(present, reason):
        if not present:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)

    return check


@pytest.fixture(scope="session")
def reference_data(require):
    folder = ROOT.parent / "shared" / "data"
    require(folder.is_dir(), "needs the reference data in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def cli():
    """Run the `tokenbudget` command as a user would."""

    def run(*arguments, **options):
        command = [sys.executable, "-m", "tokenbudget", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, **options)

    return run
