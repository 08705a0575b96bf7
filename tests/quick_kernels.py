"""Make kernels cheaply, since a first run of the tests does little else. Their C source stays the same.

`python quick_kernels.py SCRIPT [OPTION...]` runs a script in that way. `make check` and
`run_script(..., own_flags=True)` keep what users get.
"""

import dataclasses
import functools
import gc
import os
import runpy
import subprocess
import sys
from pathlib import Path

from petsctools import get_petsc_dirs

HEADERS = Path(os.environ["PYOP2_CACHE_DIR"]).parent / "headers"
FLAGS = ["-Og", "-w", "-pipe"]


def use():
    """Call it before Firedrake is imported."""
    # The linker would read all the libraries that PETSc needs.
    linker = ["-Wl,--as-needed"] if sys.platform == "linux" else []
    os.environ.setdefault("PYOP2_CFLAGS", " ".join([f"-I{HEADERS}", *FLAGS, *linker]))
    # Code generators make so many objects that Python would keep collecting them.
    gc.set_threshold(1_000_000, 1000, 1000)
    shorten_loopy()


def shorten_loopy():
    """Leave out work that does not reach the C source, as test_quick_kernels.py checks."""
    import loopy.check
    import loopy.codegen.control
    from loopy import symbolic
    from loopy.kernel.array import ArrayBase
    from pymbolic.mapper import CachedMapper

    # Its checks of its own work.
    loopy.check.pre_schedule_checks = loopy.check.pre_codegen_checks = lambda unit: None
    loopy.check.check_implemented_domains = lambda *given: True

    # Costly keys of small caches.
    loopy.LoopKernel.__hash__ = lambda kernel: hash(kernel.name)
    CachedMapper.get_cache_key = lambda _, node, *given, **named: (type(node), node, given, *named.items())

    # The same few indices come up in every kernel, and integers are as simple as they get.
    simplify, map_array = symbolic.simplify_using_aff, ArrayBase.map_exprs
    symbolic.simplify_via_aff = functools.cache(symbolic.simplify_via_aff)
    symbolic.simplify_using_aff = lambda kernel, n: n if type(n) is int else simplify(kernel, n)
    ArrayBase.map_exprs = lambda array, mapper: array if is_fixed(array.shape) else map_array(array, mapper)

    # It defines one and the same class at every loop.
    classes = {}

    def define_once(kind, **options):
        if kind.__name__ not in classes:
            classes[kind.__name__] = dataclasses.dataclass(kind, **options)
        return classes[kind.__name__]

    loopy.codegen.control.dataclass = lambda **options: functools.partial(define_once, **options)


def is_fixed(shape):
    return isinstance(shape, tuple) and all(type(length) is int for length in shape)


def precompile_headers():
    """Each kernel begins with the same headers. GCC ignores the result if its flags differ."""
    HEADERS.mkdir(parents=True, exist_ok=True)
    # For kernels that include it further down, where the precompiled one cannot be used.
    if not (HEADERS / "complex.h").exists():
        (HEADERS / "complex.h").write_text("#include_next <complex.h>\n")
    source, draft = (HEADERS / f"{os.getpid()}.{suffix}" for suffix in ("h", "gch"))
    source.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
    flags = *get_petsc_dirs(prefix="-I", subdir="include"), "-fPIC", "-std=gnu11", "-march=native"
    if subprocess.run(["mpicc", *flags, "-ffast-math", *FLAGS, "-c", source, "-o", draft]).returncode == 0:
        draft.replace(HEADERS / "complex.h.gch")
    source.unlink()


if __name__ == "__main__":
    del sys.argv[0]
    sys.path[0] = str(Path(sys.argv[0]).parent)
    use()
    runpy.run_path(sys.argv[0], run_name="__main__")
