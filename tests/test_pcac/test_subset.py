"""The compiled layer keeps to the subset that translates to C."""

import ctypes
import importlib
import pkgutil
import re
import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcac
from pcac._core import linalg
from pcac._core.estimation import rls
from pcac._jit import Kernel, Matrix, Vector, kernel
from pcac.codegen import _support
from pcac.codegen._expressions import OutsideSubset, Program
from pcac.codegen._functions import translate
from tests.oracles import positive_definite


def test_every_function_of_the_compiled_layer_is_a_kernel_in_the_subset():
    found = []
    for info in pkgutil.walk_packages(pcac.__path__, "pcac."):
        if re.match(r"pcac\.(_layers|(_core|auto|supervision)(\.[a-z]\w*)+$)", info.name):
            members = vars(importlib.import_module(info.name)).values()
            own = [m for m in members if callable(m) and m.__module__ == info.name]
            found += [member for member in own if not isinstance(member, type)]
    assert len(found) > 400
    assert all(isinstance(member, Kernel) for member in found)
    assert set(translate(found, Program())) == set(found)


@kernel
def allocates(x: Vector) -> None:
    x = np.zeros(3)  # noqa: F841


@kernel
def truncates(x: Vector) -> int:
    return x[0] / 2


@kernel
def counts_from_the_end(x: Vector) -> float:
    return x[-1]


@kernel
def iterates(x: Matrix) -> None:
    for row in x:
        row[0] = 0.0


@kernel
def recurses(n: int) -> int: return recurses(n - 1)  # fmt: skip


@pytest.mark.parametrize("bad", [allocates, truncates, counts_from_the_end, iterates, recurses])
def test_anything_else_is_refused_by_file_and_line(bad):
    line = bad.function.__code__.co_firstlineno + (1 if bad is recurses else 2)
    with pytest.raises(OutsideSubset, match=f"test_subset.py, line {line}: "):
        translate([bad], Program())


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_translated_kernels_compute_what_numpy_does(tmp_path):
    program = Program()
    kernels = translate([rls.absorb, linalg.solve_lower], program)
    lines = [f"#include <{name}.h>" for name in ("math", "stdbool", "stdint")]
    lines += [*map(_support.view_type, _support.VIEWS), *_support.helpers(program.helpers)]
    wrapper = """void run(double *S, double *x, double *gain) {
        rls_absorb((Matrix){S, 5, 5}, true, (Vector){x, 5}, 1.0, (Vector){gain, 5});
        linalg_solve_lower((Matrix){S, 5, 5}, (Vector){x, 5}, 5);
    }"""
    (tmp_path / "k.c").write_text("\n".join([*lines, *kernels.values(), wrapper]))
    flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "k.c", "-o", "k.so", "-lm"], cwd=tmp_path, check=True)
    rng = np.random.default_rng(0)
    S, phi = np.tril(positive_definite(rng, 5)), rng.standard_normal(5)
    P, x, gain = S.T @ S, phi.copy(), np.zeros(5)
    ctypes.CDLL(tmp_path / "k.so").run(S.ctypes, x.ctypes, gain.ctypes)
    assert_allclose(np.linalg.inv(S.T @ S), np.linalg.inv(P) + np.outer(phi, phi))
    assert_allclose([gain, S @ x], [P @ phi, phi])
