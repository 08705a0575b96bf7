import gc
import hashlib
import os
import re
import subprocess
from pathlib import Path

from petsctools import get_petsc_dirs

# Firedrake's kernel cache knows an element by its name, not by its code: key the cache on the code.
sources = sorted((Path(__file__).parents[1] / "fiat_ext").rglob("*.py"))
key = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:16]
cache = Path.home() / ".cache" / "firedrake-safe" / "test-kernels"
os.environ["FIREDRAKE_TSFC_KERNEL_CACHE_DIR"] = str(cache / f"tsfc-{key}")
# Compiled C is looked up by its own source, so it cannot go stale.
os.environ["PYOP2_CACHE_DIR"] = str(cache / "pyop2")

# Most of a first run goes into compiling two thousand kernels. Loopy's own cache only repeats those above,
# and its code generator makes so many objects that Python would keep collecting them.
os.environ["LOOPY_NO_CACHE"] = "1"
gc.set_threshold(100_000, 20, 100)
headers = cache / "headers"
os.environ.setdefault("PYOP2_CFLAGS", f"-I{headers}")


def pytest_configure(config):
    """Precompile the headers with which each kernel begins. GCC ignores the result if its flags differ."""
    if not hasattr(config, "workerinput"):
        headers.mkdir(parents=True, exist_ok=True)
        # For kernels that include it further down, where the precompiled one cannot be used.
        if not (headers / "complex.h").exists():
            (headers / "complex.h").write_text("#include_next <complex.h>\n")
        source, draft = (headers / f"{os.getpid()}.{suffix}" for suffix in ("h", "gch"))
        source.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
        flags = *get_petsc_dirs(prefix="-I", subdir="include"), "-fPIC", "-std=gnu11", "-march=native", "-O3"
        if subprocess.run(["mpicc", *flags, "-ffast-math", "-c", source, "-o", draft]).returncode == 0:
            draft.replace(headers / "complex.h.gch")
        source.unlink()


def pytest_collection_finish():
    """Drop the variables by which Open MPI has marked a lone process, or it could not start mpiexec."""
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:
        # MPI sets them behind the back of os.environ.
        inherited = subprocess.check_output(["env"], text=True)
        for name in re.findall(r"^(?:OMPI|PMIX|ORTE)_(?!ALLOW_RUN|MCA_rmaps)\w+", inherited, re.MULTILINE):
            os.environ.pop(name, None)
            os.unsetenv(name)
