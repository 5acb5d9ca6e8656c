"""Download from the hub what tests and benchmarks load: download_test_models.py FOLDER"""

import sys
from pathlib import Path

from huggingface_hub import snapshot_download

WITHOUT_WEIGHTS = ["config.json", "generation_config.json", "special_tokens_map.json", "tokenizer*.json", "*.jinja"]
FILES = {
    "HuggingFaceTB/SmolLM2-135M-Instruct": [*WITHOUT_WEIGHTS, "model.safetensors"],
    "HuggingFaceTB/SmolLM3-3B": WITHOUT_WEIGHTS,
}

if __name__ == "__main__":
    for name, files in FILES.items():
        snapshot_download(name, allow_patterns=files, local_dir=Path(sys.argv[1], name.partition("/")[2]))
