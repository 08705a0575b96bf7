"""Conditioning and interpolation error of the physical weights, on the reference triangle."""

import numpy as np
from FIAT import BrezziDouglasMarini, create_quadrature, ufc_simplex
from FIAT.polynomial_set import ONPolynomialSet
from FIAT.reference_element import make_lattice

from fiat_ext import Physical

TRIANGLE = ufc_simplex(2)
POINTS = np.array(make_lattice(TRIANGLE.get_vertices(), 60))


def mass_condition(element):
    """The condition number of the mass matrix, scaled to a unit diagonal."""
    rule = create_quadrature(TRIANGLE, 2 * element.degree())
    values = element.tabulate(0, rule.get_points())[0, 0] * np.sqrt(rule.get_weights())
    values = values.reshape(len(values), -1)
    return np.linalg.cond(values / np.linalg.norm(values, axis=1, keepdims=True)) ** 2


def interpolation_error(element, form):
    """The norm (4.1) of the paper, a supremum over all chains, is the largest length of the error."""
    weights, points = element.dual.as_quadrature()
    values = np.einsum("ipx,xp->i", weights, form(*points.T))
    error = np.tensordot(values, element.tabulate(0, POINTS)[0, 0], 1) - form(*POINTS.T)
    return np.linalg.norm(error, axis=0).max()


def vandermonde_condition(element):
    """The condition number of the weights of an orthonormal basis."""
    basis = ONPolynomialSet(TRIANGLE, element.degree(), shape=element.value_shape())
    rule = create_quadrature(TRIANGLE, 2 * element.degree())
    norms = np.sqrt(basis.tabulate(rule.get_points())[0, 0] ** 2 @ rule.get_weights())
    return np.linalg.cond(element.V / norms.reshape(len(basis), -1).sum(axis=1))


def gradient(x, y):
    return np.exp(x) * [np.sin(np.pi * y), np.pi * np.cos(np.pi * y)]


if __name__ == "__main__":
    print("          Vandermonde          mass matrix               error")
    print(" p     E, F       DG     E, F       DG      BDM   d(exp(x) sin(pi y))")
    for p in (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20):
        edge, cell = Physical(TRIANGLE, p, 1), Physical(TRIANGLE, p, 2)
        row = [*map(vandermonde_condition, (edge, cell))]
        row += map(mass_condition, (edge, cell, BrezziDouglasMarini(TRIANGLE, p)))
        print(f"{p:2}", *(f"{value:8.1e}" for value in row), f"{interpolation_error(edge, gradient):12.4g}")
