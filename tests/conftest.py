"""Firedrake's kernel cache knows an element by its name, not by its code: key the cache on the code."""

import hashlib
import os
from pathlib import Path

sources = sorted((Path(__file__).parents[1] / "fiat_ext").rglob("*.py"))
key = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:16]
cache = Path.home() / ".cache" / "firedrake-safe" / "test-kernels"
os.environ["FIREDRAKE_TSFC_KERNEL_CACHE_DIR"] = str(cache / f"tsfc-{key}")
# Compiled C is looked up by its own source, so it cannot go stale.
os.environ["PYOP2_CACHE_DIR"] = str(cache / "pyop2")
