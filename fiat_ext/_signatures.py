"""Keep Firedrake from taking a kernel that another release of an element has left on disk.

Its caches know an element by its description, which checkpoints store too and which must thus not change.
So a digest of this package's source joins the two keys that UFL derives from the description. There is no
registry for that. The keys of all other elements stay as they are.
"""

import hashlib
import re
from collections.abc import Callable
from pathlib import Path

from finat.ufl import FiniteElementBase

OUR_FAMILIES = re.compile(r"'(Qtilde|Lumped|Physical|Weighted )")


def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:16]


def _with_digest(key: Callable[[FiniteElementBase], str], digest: str) -> Callable[[FiniteElementBase], str]:
    def keyed(element: FiniteElementBase) -> str:
        description = key(element)
        return description + digest if OUR_FAMILIES.search(description) else description

    return keyed


def register_signatures() -> None:
    """Key the kernels of forms, and those of interpolation, on the source of our elements."""
    digest = _source_digest()
    for name in ("_ufl_signature_data_", "_ufl_hash_data_"):
        setattr(FiniteElementBase, name, _with_digest(getattr(FiniteElementBase, name), digest))
