"""The first assembly with an empty kernel cache, beside SUPG's, in CPU seconds with the compiler's."""

import os
import subprocess
import sys
import tempfile


def first_call(method, dimension, degree):
    from firedrake import (
        Constant,
        Function,
        FunctionSpace,
        TestFunction,
        TrialFunction,
        UnitCubeMesh,
        UnitSquareMesh,
        VectorFunctionSpace,
        assemble,
    )

    from benchmarks.transport.methods import supg_form
    from firedrake_safe import safe_form

    mesh = UnitSquareMesh(2, 2) if dimension == 2 else UnitCubeMesh(2, 2, 2)
    V, velocity = FunctionSpace(mesh, "CG", degree), Function(VectorFunctionSpace(mesh, "CG", 1)).assign(1)
    start = sum(os.times()[:4])
    form = safe_form if method == "ours" else supg_form
    assemble(form(TrialFunction(V), TestFunction(V), diffusion=Constant(1e-4), velocity=velocity))
    return sum(os.times()[:4]) - start


def in_a_new_process(*arguments):
    with tempfile.TemporaryDirectory() as cache:
        caches = dict.fromkeys(
            ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME"), cache
        )
        return float(
            subprocess.check_output(
                [sys.executable, "-m", __spec__.name, *map(str, arguments)], env=os.environ | caches
            )
        )


if sys.argv[1:]:
    print(first_call(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])))
else:
    print("dimension  degree   SUPG/s   ours/s   ratio")
    for dimension, degree in (2, 1), (2, 3), (3, 1), (3, 3):
        supg, ours = (in_a_new_process(method, dimension, degree) for method in ("supg", "ours"))
        print(f"{dimension:9} {degree:7} {supg:8.1f} {ours:8.1f} {ours / supg:7.1f}", flush=True)
