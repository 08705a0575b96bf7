"""`python keep_variables.py FILE SCRIPT [OPTION...]` runs a script, and pickles its variables of numbers."""

import pickle
import runpy
import sys
from numbers import Number
from pathlib import Path

import numpy as np


def holds_numbers(value):
    if isinstance(value, list | tuple | dict):
        return all(map(holds_numbers, value.values() if isinstance(value, dict) else value))
    return isinstance(value, Number) or (isinstance(value, np.ndarray) and value.dtype != object)


if __name__ == "__main__":
    _, file, *sys.argv = sys.argv
    sys.path[0] = str(Path(sys.argv[0]).parent)
    variables = runpy.run_path(sys.argv[0], run_name="__main__")
    if variables["COMM_WORLD"].rank == 0:
        kept = {name: value for name, value in variables.items() if holds_numbers(value)}
        Path(file).write_bytes(pickle.dumps(kept))
