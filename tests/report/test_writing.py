import errno
import json
import os

import pytest
from matplotlib.figure import Figure

from tokenbudget import fit, solve
from tokenbudget.report.page import write_report


@pytest.mark.parametrize("writes", [0, 14, 29])
def test_a_full_disk_leaves_the_earlier_report_whole(tmp_path, monkeypatch, writes):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    curves = fit("paper")
    monkeypatch.setattr(Figure, "savefig", lambda self, file, **options: file.write(os.urandom(4)))  # for speed
    write_report(curves, solve(curves), tmp_path, queries=200)
    before, left = files(), iter(range(writes))

    def fsync(descriptor):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="No space"):
        write_report(curves, solve(curves, alpha=300), tmp_path, queries=200)
    assert files() == before and json.loads(before[tmp_path / "plan.json"])["options"]["alpha"] == 30
