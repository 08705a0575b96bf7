"""What the benchmarks share."""

import resource
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path

from matplotlib.figure import Figure


def peak_megabytes():
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def worker():
    """A new process, to which functions can be submitted."""
    return ProcessPoolExecutor(1, get_context("spawn"))


@contextmanager
def figure(name, columns, size, **options):
    """Yield a row of axes, then save the figure as output/NAME.png."""
    canvas = Figure(figsize=size, layout="constrained")
    yield canvas.subplots(1, columns, **options)
    Path("output").mkdir(exist_ok=True)
    canvas.savefig(f"output/{name}.png", dpi=150)
    print(f"Drew output/{name}.png")
