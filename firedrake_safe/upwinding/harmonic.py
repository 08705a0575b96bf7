"""The canonical basis of the locally harmonic forms, by recursive harmonic extension.

From S. H. Christiansen, "Upwinding in finite element systems of differential forms" (2013), Remark 4.1.
A basis is a matrix from coarse to fine cochains, with a block for each form degree.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array

from firedrake_safe.upwinding.complexes import Coarsening
from firedrake_safe.upwinding.exponential_weights import Weights
from firedrake_safe.upwinding.local_problems import equilibrating, extend
from firedrake_safe.upwinding.skeleton import Skeleton

# The most that log(weight) may change across a cell of the finer level. Beyond it a basis function has
# fallen to round-off after one cell anyway.
STEEPEST = 36.0
# If the finer basis was itself computed, the weight magnifies its round-off.
STEEPEST_WHEN_NESTED = 12.0
# Bilinear functions begin to extrapolate, and the basis grows from one cell to the next.
STEEPEST_ON_QUADRILATERALS = 6.0


def harmonic_bases(
    coarsenings: list[Coarsening], weights: Weights, form_degree: int, upwind_closed_forms: bool
) -> list[csr_array]:
    """Return the basis of each coarsening in terms of the one before. The first coarsens the mesh.

    Unless `upwind_closed_forms`, only the forms above `form_degree` have a weighted scalar product.
    """
    whole = coarsenings[0]
    steepest = STEEPEST if weights.mesh.ufl_cell().is_simplex else STEEPEST_ON_QUADRILATERALS
    blocks = np.arange(len(whole.parent))
    workspace = eye_array(len(blocks), format="csr")
    bases: list[csr_array] = []
    for step in coarsenings:
        if bases:
            workspace, blocks, steepest = (
                workspace @ bases[-1],
                whole.parent,
                min(steepest, STEEPEST_WHEN_NESTED),
            )
            whole = replace(
                whole, coarse=step.coarse, parent=step.parent[blocks], sums=step.sums @ whole.sums
            )
        basis = csr_array(step.sums.T @ diags_array((step.coarse.dimension == 0).astype(float)))
        for dimension in range(max(form_degree, 1), weights.mesh.topological_dimension + 1):
            if not len(step.inside(dimension, dimension)):
                continue
            skeleton = weights.skeleton(whole, dimension, blocks, steepest)
            if form_degree == 0:
                basis = _extend_functions(basis, step, skeleton, whole.fine.d @ workspace)
                continue
            for k in range(dimension, form_degree - 1, -1):
                if k == form_degree and not upwind_closed_forms:
                    skeleton = replace(skeleton, exponents=np.zeros_like(skeleton.exponents))
                if k == dimension:
                    basis = basis + _top_forms(step, skeleton, workspace)
                else:
                    basis = _extend_forms(basis, step, skeleton, workspace, k)
        bases.append(basis)
    return bases


def _extend_functions(basis: csr_array, step: Coarsening, skeleton: Skeleton, d: csr_array) -> csr_array:
    """Solve (4.16): du ⊥ dv for all v that vanish on the boundary of the coarse cell."""
    inner = step.inside(0, skeleton.dimension)
    gradient = skeleton.gather(1) @ d
    laplacian = skeleton.test(gradient[:, inner], skeleton.mass(1))[0] @ gradient
    return extend(basis, laplacian, inner, step.parent[inner])


def _top_forms(step: Coarsening, skeleton: Skeleton, workspace: csr_array) -> csr_array:
    """Return the forms of least norm with integral 1: each piece's share is inverse to its mass."""
    pieces = step.inside(skeleton.dimension, skeleton.dimension)
    forms = (skeleton.gather(skeleton.dimension) @ workspace)[:, pieces]
    rows, divisors = skeleton.test(forms, skeleton.mass(skeleton.dimension))
    log_masses, parents = np.log((rows * forms.T).sum(axis=1)) + divisors, step.parent[pieces]
    least, shares = np.full(step.sums.shape[0], np.inf), np.zeros(step.sums.shape[1])
    np.minimum.at(least, parents, log_masses)
    shares[pieces] = np.exp(least[parents] - log_masses)
    shares[pieces] /= np.bincount(parents, shares[pieces])[parents]
    return diags_array(shares) @ step.sums.T


def _extend_forms(
    basis: csr_array, step: Coarsening, skeleton: Skeleton, workspace: csr_array, form_degree: int
) -> csr_array:
    """Solve (4.16) and (4.17), given the forms of the next degree.

    Those determine du = f, which replaces (4.16). With δ the scaled rows of (4.17), the equations
    du = f and δu = 0 are equivalent to the square system dᵀ(du − f) + dδu = 0. So the bases commute with
    d however steep the weight.
    """
    below, inner, above = (step.inside(form_degree + shift, skeleton.dimension) for shift in (-1, 0, 1))
    forms = skeleton.gather(form_degree) @ workspace
    d_below, d = step.fine.d[:, below], step.fine.d[above]
    delta = skeleton.test(forms @ d_below, skeleton.mass(form_degree))[0] @ forms
    equations = d[:, inner].T @ d + d_below[inner] @ equilibrating(delta) @ delta
    loads = d[:, inner].T @ (basis[above] @ step.coarse.d)
    return extend(basis, csr_array(equations), inner, step.parent[inner], loads)
