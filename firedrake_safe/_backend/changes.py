"""Notice when what a cached result was computed from has changed."""

import numpy as np
import ufl
from firedrake import Constant, Function
from firedrake.mesh import MeshGeometry
from mpi4py import MPI
from pyop2 import op2
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr
from ufl.domain import extract_domains


class ChangeDetector:
    """Notice when the Functions, the Constants or the meshes of a form or expression have other values.

    It compares them with a copy. PyOP2's count of writes would miss those through an array that the user has
    kept, and would count a mere look at `dat.data` or `dat.vec`.

    An expression of Constants alone has no mesh, so the one that it is evaluated on may be given.
    A caller that watches the meshes already may leave their coordinates out.
    """

    def __init__(self, watched: ufl.BaseForm | Expr, *meshes: MeshGeometry, coordinates: bool = True) -> None:
        meshes += tuple(part for domain in extract_domains(watched) for part in domain.meshes)
        sources = data_sources(watched, *(meshes if coordinates else ()))
        self._dats = list({id(part): part for f in sources for part in f.dat}.values())
        self._comm = meshes[0].comm
        self._seen: list[np.ndarray] | None = None

    def changed(self) -> bool:
        """Say whether a value on any rank differs from that at `reset`, or it has not been called yet."""
        if self._seen is None:
            return True
        if not self._dats:
            return False
        differs = np.array(
            [not np.array_equal(_bits(dat), seen) for dat, seen in zip(self._dats, self._seen, strict=True)]
        )
        self._comm.Allreduce(MPI.IN_PLACE, differs, MPI.LOR)
        for dat, stale in zip(self._dats, differs, strict=True):
            if stale:
                # A write through a kept array has not told the other ranks.
                dat.halo_valid = False
        return bool(differs.any())

    def holds(self, *functions: Function | Constant) -> bool:
        """Say whether any of these is watched, or a component of it."""
        wholes = [dat._parent if isinstance(dat, op2.DatView) else dat for dat in self._dats]
        return any(dat is function.dat for dat in wholes for function in functions)

    def reset(self) -> None:
        """Take the present values as seen."""
        self._seen = [_bits(dat).copy() for dat in self._dats]


def data_sources(expression: Expr | ufl.BaseForm, *meshes: MeshGeometry) -> list[Function | Constant]:
    """Return the Functions and Constants in an expression or a form, and the coordinates of meshes."""
    coordinates = [mesh.coordinates for mesh in meshes]
    return [*coordinates, *extract_coefficients(expression), *extract_firedrake_constants(expression)]


def _bits(dat: op2.Dat | op2.Global) -> np.ndarray:
    """View the values that this rank owns as integers, under which NaN equals itself."""
    values = dat.data_ro
    return values.view(f"i{values.itemsize}")
