import gc
import os
import re
import subprocess
from pathlib import Path

from petsctools import get_petsc_dirs

cache = Path.home() / ".cache" / "firedrake-safe" / "test-kernels"
os.environ["FIREDRAKE_TSFC_KERNEL_CACHE_DIR"] = str(cache / "tsfc")
os.environ["PYOP2_CACHE_DIR"] = str(cache / "pyop2")

# PETSc would complain of pytest's options.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"

# Nine tenths of a first run go into making kernels. Loopy's own cache only repeats those above, and its code
# generator makes so many objects that Python would keep collecting them.
os.environ["LOOPY_NO_CACHE"] = "1"
gc.set_threshold(100_000, 20, 100)
# These halve the C compiler's time. `make check` and `run_script(..., own_flags=True)` keep the users' flags.
headers = cache / "headers"
QUICK_FLAGS = ["-O1", "-w", "-pipe"]
os.environ.setdefault("PYOP2_CFLAGS", " ".join([f"-I{headers}", *QUICK_FLAGS]))


def pytest_configure(config):
    if os.environ["PYOP2_CFLAGS"]:
        # Loopy's checks of its own work take a fifteenth of the time.
        import loopy.check

        loopy.check.pre_schedule_checks = loopy.check.pre_codegen_checks = lambda unit: None
    if not hasattr(config, "workerinput"):
        precompile_headers()


def precompile_headers():
    """Each kernel begins with the same headers. GCC ignores the result if its flags differ."""
    headers.mkdir(parents=True, exist_ok=True)
    # For kernels that include it further down, where the precompiled one cannot be used.
    if not (headers / "complex.h").exists():
        (headers / "complex.h").write_text("#include_next <complex.h>\n")
    source, draft = (headers / f"{os.getpid()}.{suffix}" for suffix in ("h", "gch"))
    source.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
    flags = *get_petsc_dirs(prefix="-I", subdir="include"), "-fPIC", "-std=gnu11", "-march=native"
    if (
        subprocess.run(["mpicc", *flags, "-ffast-math", *QUICK_FLAGS, "-c", source, "-o", draft]).returncode
        == 0
    ):
        draft.replace(headers / "complex.h.gch")
    source.unlink()


def pytest_collection_finish():
    """Drop the variables by which Open MPI has marked a lone process, or it could not start mpiexec."""
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:
        # MPI sets them behind the back of os.environ.
        inherited = subprocess.check_output(["env"], text=True)
        settings = "ALLOW_RUN|CC|CXX|MCA_(?:rmaps|btl|pml)"
        for name in re.findall(rf"^(?:OMPI|PMIX|ORTE)_(?!{settings})\w+", inherited, re.MULTILINE):
            os.environ.pop(name, None)
            os.unsetenv(name)
