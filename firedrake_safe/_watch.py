"""Notice when what a cached result was computed from has changed."""

import ufl
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from firedrake_safe._internals import data_sources, data_versions


class Watch:
    """Notice when the Functions, the Constants or the meshes of a form or expression have been written to.

    An expression of Constants alone has no mesh, so the one that it is evaluated on may be given.
    """

    def __init__(self, watched: ufl.Form | Expr, *meshes: MeshGeometry) -> None:
        meshes += tuple(part for domain in extract_domains(watched) for part in domain.meshes)
        self._sources = data_sources(watched, *meshes)
        self._comm = meshes[0].comm
        self._seen: list | None = None

    def changed(self) -> bool:
        """Say whether any rank has written since `reset`, or has not called it yet."""
        return self._comm.allreduce(data_versions(self._sources) != self._seen, MPI.LOR)

    def reset(self) -> None:
        """Take the present values as seen."""
        self._seen = data_versions(self._sources)
