import json
import multiprocessing
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tokenbudget import TokenBudgetError, grade
from tokenbudget.grading import Grade, verifier, verify_worker

CASES = [
    (r"\boxed{2:15}", "4:30", False),
    (r"\boxed{4:30 \text{ a.m.}}", r"\text{4:30 p.m.}", False),
    (r"\boxed{7 am}", r"7 \text{ p.m.}", False),
    (r"\boxed{16:30}", r"4\!:\!30 \text{ PM}", True),
    (r"\boxed{4:30}", r"\text{4:30 p.m.}", True),
    ("The answer is 4:30 p.m.", r"\text{4:30 p.m.}", True),
    (r"\boxed{t = 2:15 \text{ hours}}", "4:30", False),
    (r"\boxed{1-½}", "0.5", True),
    (r"\boxed{2:3}", "4:6", True),
    (r"\boxed{7\sqrt(3)}", r"7\sqrt{3}", True),
    (r"\boxed{\sqrt(2+\sqrt(3))}", r"\sqrt{2+\sqrt{3}}", True),
    (r"\boxed{\sqrt(2(x+1))}", r"\sqrt{2x+2}", True),
    (r"\boxed{3¾}", "3.75", True),
    (r"\boxed{2½}", "2", False),
    (r"\boxed{0.5}", r"\frac{1}{2}", True),
    (r"So the probability is $\frac12$.", r"\frac{1}{2}", True),
    (r"\boxed{0.333333}", r"\frac13", True),
    ("Answer: 2√3", r"\sqrt{12}", True),
    ("Answer: 3 1/2", "3.5", True),
    (r"\boxed{(x+1)^2}", "x^2 + 2x + 1", True),
    (r"\boxed{\frac{\cos x}{\sin x}}", r"\cot x", True),
    (r"\boxed{x = 5}", "5", True),
    (r"\boxed{5\pi \text{ cm}^2}", r"5\pi", True),
    (r"\boxed{90}", r"90^\circ", True),
    (r"\boxed{10{,}080}", r"10,\!080", True),
    (r"\boxed{-2} and \boxed{1}", "1,-2", True),
    (r"\boxed{\begin{bmatrix} 0.5 \\[2pt] 1 \end{bmatrix}}", r"\begin{pmatrix} 1/2 \\ 1 \end{pmatrix}", True),
    (r"\boxed{West}", r"\text{west}", True),
    (r"\boxed{C}", r"\text{(C)}", True),
    (r"\boxed{stew}", r"\text{west}", False),
    (r"\boxed{(2, 1)}", "(1, 2)", False),
    (r"\boxed{[1, 2]}", "(1, 2]", False),
    (r"\boxed{0.000041}", "0.0000412", False),
    (r"\boxed{31_7}", "31_8", False),
    (r"\boxed{2}", "2h", False),
    (r"\boxed{3 \text{ million}}", "3", False),
    (r"\boxed{\frac13} or \boxed{\frac12}", r"\frac12", False),
    (r"The answer is $\pi$ or $2\pi$.", r"\pi", False),
    (r"The answer is not $\pi$.", r"\pi", False),
    (r"Let me try $\pi$", r"\pi", False),
    (r"<think>\boxed{\pi}</think>", r"\pi", False),
]


@pytest.mark.parametrize(("response", "target", "correct"), CASES)
def test_cases(response, target, correct):
    verdict = grade("math", response, target)
    assert (verdict.correct, verdict.undecided) == (correct, False)


def test_math500s_golds_pass_against_themselves_in_other_spacing(reference_data):
    lines = (reference_data / "datasets/math500/test.jsonl").read_text().splitlines()
    golds = [json.loads(line)["answer"] for line in lines]
    assert len(golds) == 500
    assert [gold for gold in golds if not grade("math", rf"\boxed{{\displaystyle {gold}}}", gold).correct] == []


def test_threads_get_their_own_verdicts():
    with ThreadPoolExecutor(4) as pool:
        verdicts = pool.map(lambda n: grade("math", rf"\boxed{{y + {n}}}", f"{n - n % 2} + y").correct, range(12))
    assert list(verdicts) == [True, False] * 6


def test_a_forked_process_grades_too():
    assert grade("math", r"\boxed{z + z}", "2z").correct
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(grade, ("math", r"\boxed{z + 2z}", "3z")).correct
    assert grade("math", r"\boxed{z + 3z}", "4z").correct


def test_a_comparison_that_cannot_finish_says_so_and_the_next_one_works(caplog):
    with ThreadPoolExecutor(1) as pool:
        verdict = pool.submit(grade, "math", r"\boxed{9^{9^{9^{9}}}}", r"\pi").result()
    assert verdict == Grade(False, None, undecided=True)
    assert "ran out of time or memory" in caplog.text
    assert grade("math", r"\boxed{w + 1}", "1 + w").correct


def test_a_worker_that_fails_is_an_error_and_not_a_wrong_answer(tmp_path, monkeypatch):
    (tmp_path / "worker.py").write_text("import no_such_package")
    monkeypatch.setattr(verify_worker, "__file__", str(tmp_path / "worker.py"))
    verifier._VERIFIER.stop()
    with pytest.raises(TokenBudgetError, match=r"nothing was graded.*no_such_package"):
        grade("math", r"\boxed{q + 7}", "7 + q")


def test_an_answer_is_never_run(tmp_path):
    code = f"open({str(tmp_path / 'x')!r}, 'w')"
    for answer in (code, rf"\text{{{code}}} + 1", rf"\begin{{pmatrix}} \text{{{code}}} \end{{pmatrix}}"):
        assert not grade("math", rf"\boxed{{{answer}}}", "x").correct
    assert not list(tmp_path.iterdir())


def test_sympy_stays_out_of_the_callers_process():
    program = "import sys, tokenbudget; assert tokenbudget.grade('math', '$x+x$', '2x').correct; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert not {"sympy", "math_verify"} & set(modules.split())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory")
def test_running_out_of_memory_is_undecided_too(tmp_path, monkeypatch):
    """Math-Verify swallows the MemoryError. A greedy simplify gets there at once, where a real answer needs minutes."""
    (tmp_path / "worker.py").write_text(
        "import runpy, math_verify.grader as grader\n"
        f"grader.simplify = lambda difference: 'v' in str(difference) and bytes({2 * verify_worker.MEMORY_BYTES})\n"
        f"runpy.run_path({verify_worker.__file__!r}, run_name='__main__')"
    )
    monkeypatch.setattr(verify_worker, "__file__", str(tmp_path / "worker.py"))
    verifier._VERIFIER.stop()
    assert grade("math", r"\boxed{v + 17}", "u + 1").undecided
