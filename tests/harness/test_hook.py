import json
import os
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

import pytest
import yaml

from tokenbudget import demo


def python(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True, check=True
    )


def test_start_up_imports_the_hook_and_nothing_else():
    code = "import sys; print(*sys.modules)"
    with_hook = set(python(code).stdout.split())
    assert with_hook == set(python(code, TOKENBUDGET_NO_HOOK="1").stdout.split())
    assert [name for name in with_hook if "tokenbudget" in name or "lm_eval" in name] == ["_tokenbudget_hook"]


def test_the_hook_can_be_switched_off():
    code = "import lm_eval, sys; print('tokenbudget' in sys.modules)"
    assert [python(code, TOKENBUDGET_NO_HOOK=off).stdout for off in "01"] == ["True\n", "False\n"]


@pytest.mark.engine
def test_other_tasks_and_an_include_path_behave_as_without_the_hook(tmp_path):
    (tmp_path / "rows.jsonl").write_text('{"q": "+a1b2?", "a": 1}\n{"q": "+a3b3?", "a": 0}\n')
    common = {"dataset_path": "json", "test_split": "test", "doc_to_text": "q", "doc_to_target": "a"}
    common["dataset_kwargs"] = {"data_files": {"test": str(tmp_path / "rows.jsonl")}, "cache_dir": str(tmp_path)}
    choice = {"task": "picks", "output_type": "multiple_choice", "doc_to_choice": ["1", "3"]}
    written = {"task": "writes", "doc_to_target": "{{q}}", "generation_kwargs": {"until": ["."], "max_gen_toks": 12}}
    for task in (choice, written):
        (tmp_path / f"{task['task']}.yaml").write_text(yaml.safe_dump(common | task))
    command = [Path(sys.executable).with_name("lm_eval"), "--model", "hf", "--model_args", f"pretrained={demo.MODEL}"]
    command += ["--tasks", "picks,writes", "--include_path", tmp_path, "--apply_chat_template", "--log_samples"]
    runs = [
        subprocess.Popen([*command, "--output_path", tmp_path / off], env=os.environ | {"TOKENBUDGET_NO_HOOK": off})
        for off in "01"
    ]
    assert [run.wait() for run in runs] == [0, 0]

    def outputs(off):
        results = json.loads(next((tmp_path / off).rglob("results_*")).read_text())
        samples = [path.read_text() for path in sorted((tmp_path / off).rglob("samples_*"))]
        return list(results), results["results"], results["configs"], samples

    assert outputs("0") == outputs("1")
    assert len(outputs("0")[-1]) == 2


def test_an_lm_eval_that_does_not_fit_is_named_and_still_imports(tmp_path):
    (tmp_path / "lm_eval-0.4.9.dist-info").mkdir()
    (tmp_path / "lm_eval-0.4.9.dist-info" / "METADATA").write_text("Name: lm_eval\nVersion: 0.4.9\n")
    done = python("import lm_eval.evaluator as e; print(hasattr(e.evaluate, 'guarded'))", PYTHONPATH=str(tmp_path))
    assert done.stdout == "False\n"
    assert done.stderr.count("version 0.4.9 is installed") == 1


def test_an_lm_eval_with_other_insides_is_named_and_does_not_raise(caplog):
    from tokenbudget.harness.activation import extend

    extend(type(sys)("lm_eval.tasks.manager"))
    assert "does not fit this lm-eval" in caplog.text


def test_the_model_classes_have_entry_points(vllm_installed):
    from tokenbudget.harness.enforcement import enforces_budgets

    points = entry_points(group="lm_eval.models")
    assert all(enforces_budgets(points[name].load()) for name in ("budget_vllm", "budget_hf"))
