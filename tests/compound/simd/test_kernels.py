"""The vector functions, and the cache of compiled code."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy import special

from compound.simd import elementary
from compound.simd.lanes import WIDTH, load, store


@numba.njit
def evaluate(x, out):
    for j in range(0, x.size, WIDTH):
        lanes = load(x, j)
        store(out[0], j, elementary.exp(lanes))
        store(out[1], j, elementary.exp_and_expm1(lanes)[1])
        store(out[2], j, elementary.log(abs(lanes)))
        store(out[3], j, elementary.log1p(abs(lanes)))
        store(out[4], j, elementary.normal_sf(lanes))
        _, less_one, im = elementary.complex_exp(-abs(lanes), lanes)
        store(out[5], j, less_one)
        store(out[6], j, elementary.complex_log(1.0 + less_one, less_one, im)[1])


def test_elementary_functions():
    size = np.geomspace(1e-100, 1, 800), np.linspace(0.01, 30, 800)
    x = np.concatenate([*size, -size[0], -size[1]])
    out = np.empty((7, x.size))
    evaluate(x, out)
    for ours, theirs in zip(out, [np.exp(x), np.expm1(x), np.log(abs(x)), np.log1p(abs(x))], strict=False):
        assert ours == pytest.approx(theirs, rel=1e-15, abs=0)
    assert out[4] == pytest.approx(special.ndtr(-x), rel=5e-13, abs=0)
    assert out[5] == pytest.approx(np.expm1(-abs(x) + 1j * x).real, rel=1e-14, abs=0)
    assert out[6][abs(x) < 3] == pytest.approx(x[abs(x) < 3], rel=1e-13, abs=0)


SMALL_KERNEL = """
import numpy as np
from compound.methods.monte_carlo.sums import add_losses
years = np.zeros((2, 1))
add_losses(np.array([1.0, 2.5]), 0, np.array([2]), np.array([[0.0, 9.0, 1.0]]), np.zeros((0, 3)), years)
print(years[0, 0])
"""


def test_two_processes_compile_once(tmp_path):
    """One of the two compiles and says so, and the other waits."""
    environment = os.environ | {"COMPOUND_CACHE_DIR": str(tmp_path)}
    options = {"env": environment, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", SMALL_KERNEL], **options) for _ in range(2)]
    outputs = [process.communicate() for process in processes]
    assert [float(out) for out, _ in outputs] == [3.5, 3.5]
    assert sum("Compiling" in err for _, err in outputs) == 1


TWO_KERNELS = """
import sys
import numpy as np
from compound.simd.elementary import exp
from compound.simd.jit import kernel
from compound.simd.lanes import load, total

@kernel
def rising(x):
    return total(exp(load(x, 0)))

@kernel
def falling(x):
    return total(exp(-load(x, 0)))

print(globals()[sys.argv[1]](np.ones(16)) / 16, exp.stats.cache_misses.total())
"""


def test_a_step_is_compiled_once_for_the_kernels_of_all_processes(spawn, tmp_path):
    (tmp_path / "two.py").write_text(TWO_KERNELS)
    for name, expected in {"rising": [np.e, 1], "falling": [1 / np.e, 0]}.items():
        status, out, err = spawn("two.py", name, COMPOUND_CACHE_DIR=tmp_path / "cache").ended()
        assert status == 0 and [float(word) for word in out.split()] == pytest.approx(expected), err
