"""Install packages of conda-forge without a conda program:  conda_install.py PREFIX SPEC..."""

import asyncio
import sys
from pathlib import Path

from rattler import Gateway, VirtualPackage, install, solve


async def main(prefix: Path, specs: list[str]) -> None:
    """Make the environment PREFIX/env, and keep the downloads beside it."""
    cache = prefix / "downloads"
    gateway = Gateway(cache_dir=cache / "index")
    records = await solve(["conda-forge"], specs, gateway=gateway, virtual_packages=VirtualPackage.detect())
    await install(records, prefix / "env", cache_dir=cache / "packages", show_progress=False)


asyncio.run(main(Path(sys.argv[1]), sys.argv[2:]))
