"""Run the tests for three ranks in two lanes at once:  python lanes.py [PATH...]

While one rank makes a kernel the others wait, so one lane would leave a core idle.
"""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor


def mpiexec(ranks, lane):
    """The start of a command that keeps out of the other lane's way."""
    launcher = ["env", "OMPI_MCA_mpi_yield_when_idle=1", "mpiexec", "-n", str(ranks)]
    if shutil.which("taskset") and len(cores := sorted(os.sched_getaffinity(0))) < ranks:
        # A rank that shares a core with a busy stranger loses a time slice at every message.
        return ["taskset", "-c", str(cores[lane % len(cores)]), *launcher]
    return launcher


def passes(lane):
    pytest = [sys.executable, "-m", "pytest", "-q", "-m", "parallel[3]", f"--lane={lane}", *sys.argv[1:]]
    # Otherwise six processes clear away the same old folders at once.
    pytest += ["-o", "tmp_path_retention_count=99"]
    # With no test to run, pytest ends with 5.
    command = [*mpiexec(3, lane), "sh", "-c", '"$@" || [ $? = 5 ]', "sh", *pytest]
    return subprocess.run(command, stdin=subprocess.DEVNULL).returncode == 0


if __name__ == "__main__":
    with ThreadPoolExecutor() as pool:
        sys.exit(not all(list(pool.map(passes, (0, 1)))))
