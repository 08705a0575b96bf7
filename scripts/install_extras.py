"""Install what is missing of the given comma-separated extras of setup.cfg."""

import fcntl
import os
import subprocess
import sys
from configparser import ConfigParser
from importlib.metadata import distributions
from pathlib import Path

setup = ConfigParser()
setup.read(Path(__file__).parents[1] / "setup.cfg")
wanted = [name for extra in sys.argv[1].split(",") for name in setup["options.extras_require"][extra].split()]

# Two pips at once would spoil the environment.
fcntl.flock(os.open(sys.prefix, os.O_RDONLY), fcntl.LOCK_EX)
if missing := [name for name in wanted if not any(distributions(name=name))]:
    print("Installing from PyPI:", *missing, flush=True)
    if subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *missing]):
        sys.exit(f'The step "Installing from PyPI" failed: pip\'s output is above. It needs {missing}.')
