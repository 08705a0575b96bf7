"""Print the packages of the given comma-separated extras of setup.cfg that are not installed."""

import sys
from configparser import ConfigParser
from importlib.metadata import distributions
from pathlib import Path

setup = ConfigParser()
setup.read(Path(__file__).parents[1] / "setup.cfg")
for extra in sys.argv[1].split(","):
    for package in setup["options.extras_require"][extra].split():
        if not any(distributions(name=package)):
            print(package)
