"""What an engine runs on. Timings from different devices are never pooled unasked."""

import platform
import re
from pathlib import Path


def cpu_name() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return f"CPU ({named[1] if named else platform.machine()})"
