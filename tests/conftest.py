import hashlib
import os
import re
import subprocess
from pathlib import Path

# Firedrake's kernel cache knows an element by its name, not by its code: key the cache on the code.
sources = sorted((Path(__file__).parents[1] / "fiat_ext").rglob("*.py"))
key = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:16]
cache = Path.home() / ".cache" / "firedrake-safe" / "test-kernels"
os.environ["FIREDRAKE_TSFC_KERNEL_CACHE_DIR"] = str(cache / f"tsfc-{key}")
# Compiled C is looked up by its own source, so it cannot go stale.
os.environ["PYOP2_CACHE_DIR"] = str(cache / "pyop2")


def pytest_collection_finish():
    """Drop the variables by which Open MPI has marked a lone process, or it could not start mpiexec."""
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:
        # MPI sets them behind the back of os.environ.
        inherited = subprocess.check_output(["env"], text=True)
        for name in re.findall(r"^(?:OMPI|PMIX|ORTE)_(?!ALLOW_RUN|MCA_rmaps)\w+", inherited, re.MULTILINE):
            os.environ.pop(name, None)
            os.unsetenv(name)
