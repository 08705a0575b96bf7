import numpy as np
import pytest
from firedrake import *
from firedrake.exceptions import ConvergenceError

from firedrake_safe import LUMPED_SCHUR_PARAMETERS, dx_lumped
from helpers import cubical_mesh, random_function


class Darcy:
    """One form for many cases, so that its kernels are compiled once."""

    def __init__(self, mesh, degree=2, *, signs=(1, 1), storage=0, drift=0, lumped=True):
        S = FunctionSpace(mesh, "QtildeF", degree)
        self.W = S * FunctionSpace(mesh, "DQ", degree - 1)
        self.permeability = Function(FunctionSpace(mesh, "DQ", 0)).assign(1)
        (sigma, u), (tau, v) = TrialFunctions(self.W), TestFunctions(self.W)
        n, x = mesh.geometric_dimension, SpatialCoordinate(mesh)
        first, second, drift = map(Constant, (*signs, drift))
        resistance = Constant(np.eye(n) + 0.6) / self.permeability
        self.a = first * inner(resistance * sigma, tau) * (dx_lumped(S) if lumped else dx)
        self.a += (second * div(sigma) * v - first * u * div(tau)) * dx(degree=2 * degree)
        if storage:
            self.a += (second * storage * u * v - drift * first * u * tau[0]) * dx(degree=2 * degree)
        self.load = (second * (x[0] - 0.5) * v + first * x[1] * tau[0] * drift) * dx(degree=2 * degree)

    def solver(self, options, bcs=None, **keywords):
        self.w = Function(self.W)
        problem = LinearVariationalProblem(
            self.a, self.load, self.w, bcs=bcs, restrict=keywords.pop("restrict", False)
        )
        return LinearVariationalSolver(problem, solver_parameters=options, **keywords)

    def solve(self, options=None, **keywords):
        solver = self.solver(LUMPED_SCHUR_PARAMETERS | (options or {}), **keywords)
        solver.solve()
        self.iterations = solver.snes.ksp.pc.getPythonContext().ksp.getIterationNumber()
        return self.w

    def direct(self, **keywords):
        self.solver({}, **keywords).solve()
        return self.w


def distance(first, second, scales=(1, 1)):
    """The larger of the relative differences of the two fields."""
    pairs = zip(first.subfunctions, second.subfunctions, scales, strict=True)
    return max(
        Function(a.function_space()).assign(scale * a - b).dat.norm / b.dat.norm for a, b, scale in pairs
    )


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "mat_type, signs",
    [("matfree", (1, 1)), ("matfree", (1, -1)), ("matfree", (-1, 1)), ("nest", (1, -1)), ("aij", (-1, 1))],
)
def test_it_is_the_whole_solver(mat_type, signs):
    darcy = Darcy(cubical_mesh("2D", 3), signs=signs)
    bc = DirichletBC(darcy.W.sub(0), Constant((0.1, 0.02)), (1, 3))
    assert distance(darcy.solve({"mat_type": mat_type}, bcs=bc), darcy.direct(bcs=bc)) < 1e-8
    assert darcy.iterations < 25


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("mat_type, degree", [("matfree", 1), ("matfree", 2), ("nest", 1), ("aij", 2)])
def test_a_null_space(mat_type, degree):
    darcy = Darcy(cubical_mesh("2D", 3), degree)
    W = darcy.W
    bc = DirichletBC(W.sub(0), 0, "on_boundary")
    nullspace = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=W.comm)])
    w = darcy.solve({"mat_type": mat_type}, bcs=bc, nullspace=nullspace)
    assert assemble(action(darcy.a, w) - darcy.load, bcs=bc).dat.norm < 1e-8 * assemble(darcy.load).dat.norm
    assert darcy.iterations < 25
    with pytest.warns(UserWarning, match="not orthogonal to the null space"):
        darcy.load += Constant(1) * TestFunctions(W)[1] * dx
        darcy.solve({"mat_type": mat_type}, bcs=bc, nullspace=nullspace)


@pytest.mark.parallel([1, 3])
def test_a_system_that_is_not_symmetric_and_its_transpose():
    darcy = Darcy(cubical_mesh("2D", 3), storage=2, drift=3)
    assert distance(darcy.solve(), darcy.direct()) < 1e-8
    solver = darcy.solver(LUMPED_SCHUR_PARAMETERS | {"mat_type": "aij", "lumped_pc_type": "lu"})
    solver.solve()
    pc = solver.snes.ksp.pc
    x, y = pc.getOperators()[0].createVecs()
    x.setRandom()
    pc.getOperators()[0].multTranspose(x, y)
    pc.applyTranspose(y, result := x.duplicate())
    assert (result - x).norm() < 1e-10 * x.norm()


def test_a_restricted_space():
    darcy = Darcy(cubical_mesh("2D", 3))
    bc = DirichletBC(darcy.W.sub(0), Constant((0.1, 0.02)), (1, 3))
    assert distance(darcy.solve({"mat_type": "aij"}, bcs=bc, restrict=True), darcy.direct(bcs=bc)) < 1e-8


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_kept_solver_is_as_accurate_at_a_permeability_of_1e_minus_15(degree):
    darcy = Darcy(cubical_mesh("2D", 4), degree)
    bc = DirichletBC(darcy.W.sub(0), 0, (1, 3))
    expected = darcy.direct(bcs=bc)
    solver = darcy.solver(LUMPED_SCHUR_PARAMETERS, bcs=bc)
    for permeability in (1, 1e-15):
        darcy.permeability.assign(permeability)
        darcy.w.zero()
        solver.solve()
        assert distance(darcy.w, expected, scales=(1, permeability)) < 1e-9


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind, degree, sizes", [("2D", 1, (6, 24)), ("2D", 2, (4, 16)), ("3D", 1, (3, 9))])
def test_iterations_stay_flat_and_jumps_converge(kind, degree, sizes):
    counts = []
    for cells in sizes:
        darcy = Darcy(cubical_mesh(kind, cells), degree)
        darcy.solve({"lumped_ksp_rtol": 1e-8})
        counts.append(darcy.iterations)
    assert counts[1] <= min(counts[0] + 4, 18)
    darcy.permeability.dat.data[:] = np.where(
        random_function(darcy.permeability.function_space()).dat.data_ro > 0.3, 1e6, 1
    )
    assert distance(darcy.solve(), darcy.direct()) < 1e-6
    assert darcy.iterations < 50


def test_it_prints_itself_and_takes_options(tmp_path):
    darcy = Darcy(cubical_mesh("2D"))
    darcy.solve({"ksp_view": f":{tmp_path}/view", "lumped_pc_type": "cholesky", "lumped_ksp_type": "preonly"})
    view = (tmp_path / "view").read_text()
    assert all(text in view for text in ("LumpedSchurPC", "inverted exactly", "lumped_)", "type: cholesky"))


def test_without_hypre_it_warns_and_falls_back(monkeypatch):
    monkeypatch.setattr("firedrake_safe.solvers.schur.multigrid.HAS_HYPRE", False)
    for degree in (1, 2):
        darcy = Darcy(cubical_mesh("2D", 6), degree)
        with pytest.warns(UserWarning, match="without hypre"):
            assert distance(darcy.solve(), darcy.direct()) < 1e-8


def test_a_solve_cut_short_fails_unless_an_outer_method_goes_on():
    darcy = Darcy(cubical_mesh("2D", 3))
    with pytest.raises(ConvergenceError):
        darcy.solve({"lumped_ksp_max_it": 2})
    assert (
        distance(
            darcy.solve({"lumped_ksp_max_it": 2, "ksp_type": "fgmres", "ksp_rtol": 1e-11}), darcy.direct()
        )
        < 1e-8
    )


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("mat_type", ["matfree", "aij"])
def test_a_first_block_that_is_not_lumped_or_singular(mat_type):
    mesh = cubical_mesh("2D")
    for darcy, message in (
        (Darcy(mesh, lumped=False), "not lumped"),
        (Darcy(mesh, signs=(0, 1)), "singular"),
    ):
        with pytest.raises((ValueError, PETSc.Error)) as caught:
            darcy.solve({"mat_type": mat_type})
        error = str(caught.value.__cause__ or caught.value)
        assert message in error and "dx_lumped" in error


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind, degree", [("2D", 3), ("3D", 2)])
@pytest.mark.parametrize("signs", [(1, 1), (-1, 1)])
def test_the_factored_complement_is_the_assembled_one(kind, degree, signs):
    darcy = Darcy(cubical_mesh(kind), degree, signs=signs, storage=2)
    darcy.permeability.assign(2 + random_function(darcy.permeability.function_space()))
    operators = []
    for options in {}, {"lumped_pc_type": "lu"}:
        solver = darcy.solver(LUMPED_SCHUR_PARAMETERS | options, bcs=DirichletBC(darcy.W.sub(0), 0, 1))
        solver.solve()
        operators.append(solver.snes.ksp.pc.getPythonContext().ksp.getOperators()[0])
    product, matrix = operators
    assert product.getType() == "composite" and "aij" in matrix.getType()
    x = matrix.createVecRight()
    x.setRandom()
    assert (product @ x - matrix @ x).norm() < 1e-12 * (matrix @ x).norm()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("weight", ["by cell", "within cells", "on one side"])
def test_a_divergence_with_a_coefficient(weight):
    darcy = Darcy(cubical_mesh("2D", 3), storage=2)
    (sigma, u), (tau, v) = TrialFunctions(darcy.W), TestFunctions(darcy.W)
    space = FunctionSpace(darcy.W.mesh().unique(), "DQ", int(weight == "within cells"))
    factor = Function(space).assign(2 + random_function(space))
    darcy.a += factor * (div(sigma) * v - Constant(weight != "on one side") * u * div(tau)) * dx(degree=4)
    assert distance(darcy.solve(), darcy.direct()) < 1e-8


@pytest.mark.parallel([1, 3])
def test_a_single_closed_cell_leaves_ranks_empty():
    darcy = Darcy(UnitSquareMesh(1, 1, quadrilateral=True))
    W = darcy.W
    bc = DirichletBC(W.sub(0), 0, "on_boundary")
    nullspace = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=W.comm)])
    w = darcy.solve(bcs=bc, nullspace=nullspace)
    assert assemble(action(darcy.a, w) - darcy.load, bcs=bc).dat.norm < 1e-8 * assemble(darcy.load).dat.norm


@pytest.mark.parallel([1, 3])
def test_walls_all_round_and_sources_that_do_not_balance():
    darcy = Darcy(cubical_mesh("2D"))
    darcy.load += TestFunctions(darcy.W)[1] * dx(degree=4)
    with pytest.raises(PETSc.Error) as raised:
        darcy.solve(bcs=DirichletBC(darcy.W.sub(0), 0, "on_boundary"))
    last_line = raised.value.__notes__[-1]
    assert all(words in last_line for words in ("only up to a constant", "do not balance", "pass nullspace"))


@pytest.mark.parallel([1, 3])
def test_a_kept_solver_follows_writes_through_a_kept_array():
    darcy = Darcy(cubical_mesh("2D"))
    values, solver = darcy.permeability.dat.data, darcy.solver(LUMPED_SCHUR_PARAMETERS)
    solver.solve()
    solver.solve()
    values[:] = 3
    solver.solve()
    kept = darcy.w
    darcy.permeability.assign(3)
    assert distance(kept, darcy.direct()) < 1e-8
