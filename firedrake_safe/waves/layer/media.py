"""Refuse the media in which a perfectly matched layer makes waves grow.

The layer damps a wave by its phase, so it amplifies one whose phase moves out while its energy moves in. Such
waves exist in a crystal that is tilted against the layer, along the middle axis of a biaxial crystal, where
the anisotropy changes with the frequency, and for a field of vectors on the surface of a plasma.
"""

from typing import NamedTuple

import numpy as np
from firedrake import Function
from firedrake.functionspaceimpl import WithGeometry

from firedrake_safe._arguments.coefficients import refuse_cells
from firedrake_safe._backend.arrays import LocalValues
from firedrake_safe._backend.layout import nodes_of_cells

# Tensors that differ by this share are the same, but for round-off and the rule of quadrature.
TOLERANCE = 1e-6
REMEDY = "let that medium end before the layer, or absorb with damping in place of layer"


class Medium(NamedTuple):
    """The mean coefficient in each cell: of (u, v) in the mass, the damping and the stiffness, and of du."""

    mass: np.ndarray
    damping: np.ndarray
    plasma: np.ndarray
    stiffness: np.ndarray


def check_medium(medium: Medium, stretched: np.ndarray, shift: float, V: WithGeometry) -> None:
    """Refuse a medium, given for each cell the axes that are stretched, and the layer's shift α."""

    def refuse(bad: np.ndarray, what: str) -> None:
        refuse_cells(
            bad & stretched.any(axis=1), V.mesh(), f"layer would not be stable in the {what}", REMEDY
        )

    for name, tensor in ("mass", medium.mass), ("stiffness", medium.stiffness):
        if tensor.shape[1] > 1:
            couplings = np.abs(tensor) * (1 - np.eye(tensor.shape[1])) > TOLERANCE * _scales(tensor)
            tilted = (couplings.any(axis=2) & stretched).any(axis=1)
            refuse(
                tilted, f"crystal, whose coefficient in {name} couples the layer's normal with another axis,"
            )
    if medium.mass.shape[1] == medium.stiffness.shape[1] == 3:
        between = (_lies_between(medium.mass @ medium.stiffness) & stretched).any(axis=1)
        refuse(between, "biaxial crystal, whose middle index of refraction is along the layer's normal,")
    # The shift damps as much as a small difference between the rates of loss can amplify.
    slack = shift * _scales(medium.mass)
    refuse(_departs(medium.damping, medium.mass, slack), "conductor, whose anisotropy is not that of mass,")
    slack = TOLERANCE * _scales(medium.plasma)
    refuse(_departs(medium.plasma, medium.mass, slack), "plasma, whose anisotropy is not that of mass,")
    if V.value_shape:
        uneven = _differs_from_neighbours(_ratios(medium.plasma, medium.mass), stretched.any(axis=1), V)
        refuse(uneven, "plasma, whose frequency varies within the layer,")


def _scales(tensors: np.ndarray) -> np.ndarray:
    roots = np.sqrt(np.abs(np.einsum("caa->ca", tensors)))
    return roots[:, :, None] * roots[:, None]


def _lies_between(ratios: np.ndarray) -> np.ndarray:
    """Say for each axis whether its entry of ε μ⁻¹ lies between the eigenvalues across it."""
    between = np.empty(ratios.shape[:2], dtype=bool)
    for axis in range(3):
        along, others = ratios[:, axis, axis, None], np.delete(np.arange(3), axis)
        gaps = np.linalg.eigvals(ratios[:, others][:, :, others]).real - along
        between[:, axis] = (gaps > TOLERANCE * along).any(axis=1) & (gaps < -TOLERANCE * along).any(axis=1)
    return between


def _ratios(tensors: np.ndarray, masses: np.ndarray) -> np.ndarray:
    traces = np.einsum("caa->c", masses)
    return np.einsum("caa->c", tensors) / np.where(traces > 0, traces, 1)


def _departs(tensors: np.ndarray, masses: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Say which tensors are not a multiple of the mass."""
    return (np.abs(tensors - _ratios(tensors, masses)[:, None, None] * masses) > slack).any(axis=(1, 2))


def _differs_from_neighbours(values: np.ndarray, covered: np.ndarray, V: WithGeometry) -> np.ndarray:
    """Say in which cells a value is not the mean over the covered cells around each of their nodes."""
    nodes, (totals, counts) = nodes_of_cells(V), (LocalValues(Function(V)) for _ in range(2))
    for sums, shares in (totals, covered * values), (counts, covered):
        np.add.at(sums.values, nodes, shares[:, None])
        sums.empty_halo()
        sums.fill_halo()
    means = totals.values[nodes] / np.maximum(counts.values[nodes], 1)
    return (np.abs(means - values[:, None]) > TOLERANCE * np.abs(means)).any(axis=1)
