import pytest

from tokenbudget import TokenBudgetError
from tokenbudget.basics.yaml_reader import read_yaml


@pytest.fixture
def read(tmp_path):
    def run(content):
        (tmp_path / "c.yaml").write_text(content)
        return read_yaml(tmp_path / "c.yaml")

    return run


def tower(form, width, height):
    """Each level holds `width` aliases of the one below."""
    levels = (f"l{n + 1}: &l{n + 1} " + form % ", ".join([f"*l{n}"] * width) for n in range(height))
    return "\n".join(["l0: &l0 {x: 1}", *levels])


REFUSED = {
    "aliases ten deep": (tower("[%s]", 9, 10), "20,000 values"),
    "merges ten deep": (tower("{<<: [%s]}", 9, 10), "20,000 values"),
    "a long text many times": (f"a: &a {'x' * 20_000}\nb: [{'*a, ' * 100}]", "1 MB, with aliases"),
    "a chain of aliases": (tower("[%s]", 1, 40), "more than 32 deep"),
    "brackets": ("[" * 100_000, "more than 32 deep"),
    "a loop": ("a: &a [*a]", "inside its own anchor"),
    "no such date": ("a: 1\nb: 2026-13-01", "line 2: '2026-13-01' is not a valid timestamp"),
    "a wrong tag": ("a: !!bool maybe", "not a valid bool"),
    "no such character": (r'a: "\UFFFFFFFF"', "c.yaml"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_refused(read, case):
    content, cause = REFUSED[case]
    with pytest.raises(TokenBudgetError, match=cause):
        read(content)


def test_anchors_and_merges(read):
    found = read("a: &a {x: &grid [0, 8], y: 1}\nb: {c: &c {<<: *a, y: 2}}\nd: {<<: *c, z: *grid}")
    assert found["b"]["c"] == {"x": [0, 8], "y": 2}
    assert found["d"] == {"x": [0, 8], "y": 2, "z": [0, 8]}
