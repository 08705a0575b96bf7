"""Make kernels cheaply, which is half of a first run of the tests. Their C source stays the same.

`python quick_kernels.py SCRIPT [OPTION...]` runs a script in that way. `make check` and
`run_script(..., own_flags=True)` keep what users get.
"""

import dataclasses
import functools
import gc
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

from petsctools import get_petsc_dirs, get_petscvariables

STAND_INS = Path(os.environ["PYOP2_CACHE_DIR"]).parent / "stand-ins"
FLAGS = ["-Og", "-w", "-pipe"]


def use():
    """Import Firedrake with the short cuts. Some only work if nothing has imported it yet."""
    os.environ.setdefault("PYOP2_CFLAGS", " ".join([f"-I{STAND_INS}", f"-L{STAND_INS}", *FLAGS]))
    # Code generators make so many objects that Python would keep collecting them.
    gc.set_threshold(1_000_000, 1000, 1000)
    shorten_loopy()

    import firedrake  # noqa: F401
    from pyop2 import compilation

    # It would ask the compiler for its name and version at each kernel.
    compilation.set_default_compiler(get_petscvariables()["CC"])
    load = compilation.load

    def load_optimised(code, *given, ldargs=(), **named):
        """Our own C is compiled seldom and runs for long. The linker's flags have the last word."""
        return load(code, *given, ldargs=ldargs if "wrap_" in code else (*ldargs, "-O1"), **named)

    compilation.load = load_optimised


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
    STAND_INS.mkdir(parents=True, exist_ok=True)
    # For kernels that include it further down, where the precompiled one cannot be used.
    if not (STAND_INS / "complex.h").exists():
        (STAND_INS / "complex.h").write_text("#include_next <complex.h>\n")
    source, draft = (STAND_INS / f"{os.getpid()}.{suffix}" for suffix in ("h", "gch"))
    source.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
    flags = *get_petsc_dirs(prefix="-I", subdir="include"), "-fPIC", "-std=gnu11", "-march=native"
    if subprocess.run(["mpicc", *flags, "-ffast-math", *FLAGS, "-c", source, "-o", draft]).returncode == 0:
        draft.replace(STAND_INS / "complex.h.gch")
    source.unlink()


def make_empty_libraries():
    """The linker would read PETSc and all that it needs. These only tell the loader to look there."""
    draft = STAND_INS / f"{os.getpid()}.so"
    for name in ("libpetsc.so", "libmpi.so") if sys.platform == "linux" and shutil.which("gcc") else ():
        command = ["gcc", "-shared", "-Wl,-soname,libpetsc.so", "-x", "c", os.devnull, "-o", draft]
        if not (STAND_INS / name).exists() and subprocess.run(command).returncode == 0:
            draft.replace(STAND_INS / name)


if __name__ == "__main__":
    del sys.argv[0]
    sys.path[0] = str(Path(sys.argv[0]).parent)
    use()
    runpy.run_path(sys.argv[0], run_name="__main__")
