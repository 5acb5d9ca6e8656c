"""The README's commands, with the toy model in Qwen3's place."""

import re
import shlex

from tests.support.engines import ROOT
from tokenbudget import demo

FOR_THE_TOY = {"Qwen/Qwen3-8B": str(demo.MODEL), "bfloat16": "float32", "40960": "2048"}


def readme_command(start):
    """The first that starts with these words, less its comment."""
    text = (ROOT / "README.md").read_text().replace("\\\n", " ")
    for real, toy in FOR_THE_TOY.items():
        text = text.replace(real, toy)
    return shlex.split(re.search(rf"(?m)^{re.escape(start)}.*", text)[0], comments=True)
