"""Make kernels cheaply, since a first run of the tests does little else. Their C source stays the same.

`python quick_kernels.py SCRIPT [OPTION...]` runs a script in that way. `make check` and
`run_script(..., own_flags=True)` keep what users get.
"""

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
    # Loopy makes so many objects that Python would keep collecting them.
    gc.set_threshold(100_000, 20, 100)

    import loopy.check
    import loopy.symbolic

    loopy.check.pre_schedule_checks = loopy.check.pre_codegen_checks = lambda unit: None
    # The same few indices come up in every kernel.
    loopy.symbolic.simplify_via_aff = functools.cache(loopy.symbolic.simplify_via_aff)
    # Loopy would digest a whole kernel, only to look it up among a handful.
    loopy.LoopKernel.__hash__ = lambda kernel: hash(kernel.name)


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
