"""The flux on single simplices, against its definition evaluated in 400 digits."""

import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from firedrake import *

from firedrake_safe import safe_flux
from helpers import l2_norm, mesh_from_cells, random_function

CASES = defaultdict(list)
for case in json.loads((Path(__file__).parent / "flux_cases.json").read_text()):
    CASES[case["family"], len(case["vertices"]) - 1, case["degree"], case["scheme"]].append(case)


def monomial_values(powers, points):
    return np.prod(np.asarray(points)[:, None, :] ** np.array(powers), axis=2)


@pytest.mark.parametrize("family, dimension, degree, scheme", CASES)
def test_reference_values(family, dimension, degree, scheme):
    """Each case is a cell of one mesh, which saves compiling."""
    tensor = [case for case in CASES[family, dimension, degree, scheme] if np.ndim(case["diffusion"])]
    scalar = [case for case in CASES[family, dimension, degree, scheme] if case not in tensor]
    for cases in filter(None, (scalar, tensor)):
        corners = np.array([case["vertices"] for case in cases])
        mesh = mesh_from_cells(
            np.arange(corners.size // dimension).reshape(len(cases), -1), np.vstack(corners)
        )
        found = mesh.coordinates.dat.data_ro[mesh.coordinates.cell_node_map().values].reshape(corners.shape)
        distances = np.abs(np.sort(found, axis=1)[:, None] - np.sort(corners, axis=1)).sum(axis=(2, 3))
        cases = [cases[i] for i in distances.argmin(axis=1)]

        def field(degree, values, mesh=mesh):
            space = FunctionSpace(mesh, "DG", degree)
            if values.ndim > 2:
                space = TensorFunctionSpace(mesh, "DG", degree, shape=values.shape[2:])
            function = Function(space)
            function.dat.data[:] = values.reshape(function.dat.data.shape)
            return function

        nodes = Function(VectorFunctionSpace(mesh, "DG", degree)).interpolate(SpatialCoordinate(mesh))
        nodes = nodes.dat.data_ro.reshape(len(cases), -1, dimension)
        values = np.array(
            [
                [
                    monomial_values([p for p, _ in terms], points) @ [c for _, c in terms]
                    for terms in case["u"]
                ]
                for case, points in zip(cases, nodes, strict=True)
            ]
        ).transpose(0, 2, 1)
        u = Function(FunctionSpace(mesh, family, degree))
        u.interpolate(field(degree, values[..., 0] if family == "CG" else values))
        data = {
            name: field(0, np.array([[case[name]] for case in cases])) for name in ("diffusion", "velocity")
        }
        flux = safe_flux(u, scheme=scheme, **data, peclet_cap=np.inf)

        # The flux is a polynomial of this degree, so its moments fix it.
        flux = flux if flux.ufl_shape else as_vector([flux])
        space = VectorFunctionSpace(mesh, "DG", degree, dim=len(flux))
        test = TestFunction(FunctionSpace(mesh, "DG", degree))
        mass = assemble(TrialFunction(test.function_space()) * test * dx).petscmat[:, :]
        moments = assemble(inner(flux, TestFunction(space)) * dx).dat.data_ro
        nodal = np.linalg.solve(mass, moments).reshape(len(cases), -1, len(flux))
        powers = [p for p in np.ndindex((degree + 1,) * dimension) if sum(p) <= degree]
        for case, points, values in zip(cases, nodes, nodal, strict=True):
            origin = points.mean(axis=0)
            fit = np.linalg.solve(monomial_values(powers, points - origin), values)
            error = monomial_values(powers, case["points"] - origin) @ fit - np.reshape(
                case["flux"], (-1, len(flux))
            )
            assert np.abs(error).max() < 1e-8 * max(1, np.abs(case["flux"]).max())


@pytest.mark.parametrize("dimension, degree", [(2, 5), (3, 3)])
def test_the_flux_has_a_limit_when_vertices_tie_or_nearly_tie(dimension, degree):
    mesh = UnitSquareMesh(2, 2) if dimension == 2 else UnitCubeMesh(1, 1, 1)
    u = random_function(FunctionSpace(mesh, "CG", degree))

    def flux(diffusion, drop):
        velocity = (1, drop * diffusion, 0)[:dimension]
        return safe_flux(u, diffusion=diffusion, velocity=velocity, peclet_cap=np.inf)

    for drop in 0, 3:
        assert l2_norm(flux(2.0**-40, drop) - flux(2.0**-44, drop)) < 1e-8 * l2_norm(flux(2.0**-44, drop))
