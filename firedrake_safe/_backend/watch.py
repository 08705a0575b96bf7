"""Notice when what a cached result was computed from has changed."""

import ufl
from firedrake import Constant, Function
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.domain import extract_domains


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


def data_sources(expression: Expr | ufl.Form, *meshes: MeshGeometry) -> list[Function | Constant]:
    """Return the Functions and Constants in an expression or a form, and the coordinates of meshes."""
    coordinates = [mesh.coordinates for mesh in meshes]
    return [*coordinates, *extract_coefficients(expression), *extract_firedrake_constants(expression)]


def data_versions(sources: list[Function | Constant]) -> list:
    """Return a record that changes when one of the sources is written to."""
    constants = [source.values().tobytes() for source in sources if isinstance(source, Constant)]
    return constants + [part.dat_version for f in sources if not isinstance(f, Constant) for part in f.dat]
