"""What the benchmarks share."""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context


def peak_megabytes():
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def worker():
    """A new process, to which functions can be submitted."""
    return ProcessPoolExecutor(1, get_context("spawn"))
