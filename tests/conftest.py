import os
import re
import subprocess
from pathlib import Path

import pytest

cache = Path.home() / ".cache" / "firedrake-safe" / "test-kernels"
os.environ["FIREDRAKE_TSFC_KERNEL_CACHE_DIR"] = str(cache / "tsfc")
os.environ["PYOP2_CACHE_DIR"] = str(cache / "pyop2")

# PETSc would complain of pytest's options.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"

# Loopy's own cache only repeats those above.
os.environ["LOOPY_NO_CACHE"] = "1"


def pytest_addoption(parser):
    parser.addoption("--lane", type=int, help="run the first (0) or the second (1) half of the tests")


def pytest_configure(config):
    import quick_kernels

    if os.environ.get("PYOP2_CFLAGS") != "":
        if not hasattr(config, "workerinput") and os.environ.get("OMPI_COMM_WORLD_RANK", "0") == "0":
            quick_kernels.precompile_headers()
            quick_kernels.make_empty_libraries()
        # The process that only hands tests out needs no Firedrake.
        if hasattr(config, "workerinput") or not config.getoption("numprocesses", None):
            quick_kernels.use()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """Deal the tests out to the lanes in turn. The cases of a test share kernels, and stay together."""
    if (lane := config.getoption("lane")) is not None:
        ours = list(dict.fromkeys(item.function for item in items))[lane::2]
        items[:] = [item for item in items if item.function in ours]


def pytest_collection_finish():
    """Drop the variables by which Open MPI has marked a lone process, or it could not start mpiexec."""
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:
        # MPI sets them behind the back of os.environ.
        inherited = subprocess.check_output(["env"], text=True)
        settings = "ALLOW_RUN|CC|CXX|MCA_(?:rmaps|btl|pml)"
        for name in re.findall(rf"^(?:OMPI|PMIX|ORTE)_(?!{settings})\w+", inherited, re.MULTILINE):
            os.environ.pop(name, None)
            os.unsetenv(name)
