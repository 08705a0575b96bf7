import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

from helpers import run_demo

# In A/cm² at 0.2, 0.3, …, 0.8 V, from DEVSIM 2.12.0: benchmarks/transport/pn_junction_devsim.py.
DEVSIM = [8.562374e-09, 4.098950e-07, 1.961124e-05, 9.381700e-04, 4.478732e-02, 1.962951e00, 2.877193e01]
# In A/µm at 0.2, 0.4, …, 1.2 V on the gate, on the demo's mesh, from benchmarks/transport/mosfet_devsim.py.
DEVSIM_MOSFET = [
    8.23823651e-10,
    2.23623357e-07,
    7.68710658e-06,
    2.41837001e-05,
    4.17611680e-05,
    5.93051876e-05,
]


def test_pn_junction(tmp_path):
    demo = run_demo("pn_junction", "-snes_converged_reason", directory=tmp_path)
    assert demo.built_in == pytest.approx(0.02585 * np.log(1e17**2 / 1e10**2), abs=1e-6)
    bias, steps, entering, leaving, least = np.transpose(demo.sweep)
    # PETSc's options pass through.
    assert demo.log.count("converged due to") == 1 + len(bias) == 18
    assert steps.max() <= 5 and least.min() > 0
    # At a contact the majority carriers' flux is a difference of terms of about 2000 A/cm².
    assert abs(entering[0]) < 1e-20 and abs(leaving[0]) < 1e-20
    assert entering[1:] == pytest.approx(leaving[1:], rel=1e-6, abs=0)
    diffusions = 0.02585 * np.array([800, 300])
    lengths = np.sqrt(diffusions * 1e-7)
    saturation = 1.602e-19 * 1e10**2 / 1e17 * np.sum(diffusions / lengths / np.tanh(5e-3 / lengths))
    shockley = saturation * np.expm1(bias / 0.02585)
    assert leaving[4:13] == pytest.approx(shockley[4:13], rel=0.006)
    assert leaving[4::2] == pytest.approx(DEVSIM, rel=3e-4)
    assert "pn_junction.png" in demo.files


def test_mosfet(tmp_path):
    demo = run_demo("mosfet", directory=tmp_path, ranks=3)
    _, _, source, drain, body = np.transpose(demo.sweep)
    assert np.all(abs(source + drain + body) < 1e-6 * drain)
    assert drain.min() < 1e-16 and demo.shortened > 0
    assert demo.low[8::2] == pytest.approx(DEVSIM_MOSFET, rel=6e-4)
    assert "mosfet.png" in demo.files


def test_heterojunction(tmp_path):
    """In equilibrium Poisson's equation has a first integral, in which each side is one quadrature."""
    demo, thermal = run_demo("heterojunction", directory=tmp_path), 0.02585

    def fermi(energy):
        return quad(lambda e: np.sqrt(e) / (1 + np.exp(e - energy)), 0, 60, epsabs=0)[0] * 2 / np.sqrt(np.pi)

    def side(permittivity, states, donors, mobility, offset):
        screening = permittivity * 8.854e-14 * thermal / 1.602e-19
        rest = offset + brentq(lambda energy: states * fermi(energy) - donors, -9, 9)

        def density(psi):
            return states * fermi(psi - offset)

        def charge(psi):
            return np.sqrt(2 * screening * quad(lambda value: density(value) - donors, rest, psi)[0])

        def resistance(psi):
            bent = quad(lambda p: (1 / density(p) - 1 / donors) * screening / charge(p), *sorted([rest, psi]))
            return (bent[0] + 2e-5 / donors) / (1.602e-19 * mobility)

        return rest, charge, resistance

    rests, charges, resistances = zip(
        side(12.9, 4.4e17, 2e18, 4000, 0), side(12.0, 6.5e17, 1e17, 1000, 0.3 / thermal), strict=True
    )
    junction = brentq(lambda psi: charges[0](psi) - charges[1](psi), *rests)
    # The demo's formula for Fermi's integral is good to 0.4 %.
    assert demo.sheet == pytest.approx(charges[0](junction), rel=0.004)
    assert 1 / demo.conductance == pytest.approx(sum(r(junction) for r in resistances), rel=0.01)
    assert "heterojunction.png" in demo.files


def test_double_layer(tmp_path):
    demo = run_demo("double_layer", directory=tmp_path)
    # Grahame's equation, for 10 mol/m³ and 0.15 V.
    charge = np.sqrt(8 * 78.5 * 8.854e-12 * 0.02569 * 96485 * 10) * np.sinh(0.15 / 0.02569 / 2)
    assert demo.charges[-1] == pytest.approx(charge, rel=2e-4) and demo.error < 1e-4
    assert np.diff(demo.charges).min() > -1e-12
    assert "double_layer.png" in demo.files
