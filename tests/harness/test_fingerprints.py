import shutil

import pytest
from safetensors.numpy import load_file, save_file

from tokenbudget import demo
from tokenbudget.basics.conditions import Conditions
from tokenbudget.harness import fingerprints
from tokenbudget.harness.fingerprints import fingerprint
from tokenbudget.harness.identity import local_revision


@pytest.mark.parametrize("is_large", [False, True])
def test_weights_that_differ_in_any_one_tensor_have_different_fingerprints(tmp_path, monkeypatch, is_large):
    if is_large:
        monkeypatch.setattr(fingerprints, "READ_WHOLE_BYTES", 0)
    tensors, found = load_file(demo.MODEL / "model.safetensors"), set()
    for name in [None, None, *tensors]:
        changed = {key: each.copy() for key, each in tensors.items()}
        if name:
            changed[name].flat[-1] += 1
        save_file(changed, tmp_path / "model.safetensors")
        found.add(fingerprint(tmp_path))
    assert len(found) == len(tensors) + 1


def test_a_fingerprint_starts_with_the_released_one():
    assert fingerprint(demo.MODEL).startswith("weights-ea5b0bb3f42ef3bc-")


def test_weights_in_a_subfolder_or_in_one_file_of_another_kind(tmp_path):
    inner, found = shutil.copytree(demo.MODEL, tmp_path / "inner"), set()
    (inner / "model.safetensors").rename(weights := inner / "model.gguf")
    for change in (b"a", b"b"):
        weights.write_bytes(weights.read_bytes()[:-1] + change)
        found |= {local_revision(str(tmp_path), {"subfolder": "inner"}), local_revision(str(weights), {})}
    assert len(found) == 4 and None not in found


@pytest.mark.parametrize("field", ["revision", "adapter"])
def test_the_released_fingerprint_matches_todays_of_the_same_weights(field):
    today = Conditions(**{field: fingerprint(demo.MODEL)})
    assert not today.differences(Conditions(**{field: "weights-ea5b0bb3f42ef3bc"}))
    assert today.differences(Conditions(**{field: "weights-0000000000000000"}))


def test_a_checkpoint_is_the_same_model_without_its_optimizer(tmp_path):
    folder = shutil.copytree(demo.MODEL, tmp_path / "checkpoint")
    (folder / "optimizer.pt").write_bytes(b"moments")
    assert not Conditions(revision=fingerprint(folder)).differences(Conditions(revision=fingerprint(demo.MODEL)))


def test_weights_in_a_bin_file_count_beside_another_kind_of_safetensors(tmp_path):
    shutil.copy(demo.MODEL / "model.safetensors", tmp_path / "value_head.safetensors")
    found = []
    for weights in (b"one", b"other"):
        (tmp_path / "pytorch_model.bin").write_bytes(weights)
        found.append(Conditions(revision=fingerprint(tmp_path)))
    assert found[0].differences(found[1])
