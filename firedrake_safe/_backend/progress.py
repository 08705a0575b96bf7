"""Show how far a long run is, in lines that suit a log file as well as a terminal."""

from collections.abc import Iterator
from datetime import timedelta
from time import monotonic

from mpi4py import MPI

SECONDS_BETWEEN_LINES = 10


def with_progress(count: int, label: str, comm: MPI.Comm) -> Iterator[int]:
    """Yield range(count). The first rank prints a line with the label now and then, and after the last."""
    start = last = monotonic()
    for done in range(1, count + 1):
        yield done - 1
        if comm.rank == 0 and ((now := monotonic()) - last >= SECONDS_BETWEEN_LINES or done == count):
            spent, left = (timedelta(seconds=round((now - start) * n / done)) for n in (done, count - done))
            print(f"{label} {done} of {count} after {spent}, {left} to go", flush=True)
            last = now
