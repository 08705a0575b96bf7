"""Check Firedrake's version on import, before a missing name of it can give an obscure error."""

import warnings
from importlib.metadata import PackageNotFoundError, version

SUPPORTED = (2026, 10)
GUIDE = "https://www.firedrakeproject.org/install.html"


def check_firedrake() -> None:
    """Refuse a Firedrake that is missing or too old, and warn of a newer one."""
    needs = "firedrake-safe needs Firedrake {}.{}".format(*SUPPORTED)
    try:
        installed = version("firedrake")
    except PackageNotFoundError:
        raise ImportError(f"{needs}, which is not installed in this environment. See {GUIDE}.") from None
    release = tuple(int(part) for part in installed.split(".")[:2] if part.isdigit())
    if release < SUPPORTED:
        raise ImportError(f"{needs}, but this environment has {installed}. To upgrade, see {GUIDE}.")
    if release > SUPPORTED:
        warnings.warn(f"{needs}; it has not been tested with {installed}.", stacklevel=2)


check_firedrake()
