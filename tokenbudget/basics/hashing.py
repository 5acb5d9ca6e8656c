"""Short names for things that must be recognised later, and whose text may not be stored."""

import hashlib
import json
import re
from typing import Any

KEY_DIGITS = 12  # 48 bits, which a float holds exactly


def short_hash(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:KEY_DIGITS]


def settings_hash(value: Any) -> str:
    """lm-eval records a function with its address, which differs from run to run."""
    return short_hash(re.sub(r" at 0x\w+", "", json.dumps(value, sort_keys=True, default=str)))
