import numpy as np
import petsctools
import pytest
from firedrake import *
from scipy.linalg import orth

from de_rham import COMPLEXES, columns, csr, derivatives_of, labelled, nodes_of, spaces_of, swirl, unresolved
from firedrake_safe import upwinded_hierarchy, upwinded_prolongation, upwinded_solve
from helpers import as_scipy, jittered_points, l2_norm, mesh_from_cells, rates, shake


def boxes(count):
    return lambda x: np.floor(count * x) @ count ** np.arange(x.shape[1])


def staircases(seeds, cells):
    """Give each of the grid's squares or cubes to the nearest seed."""
    return lambda x: np.linalg.norm((np.floor(cells * x)[:, None] + 0.5) / cells - seeds, axis=2).argmin(
        axis=1
    )


def square_with_a_hole(cells):
    points = np.indices((cells + 1,) * 2).reshape(2, -1).T / cells
    corners = np.flatnonzero((points < 1).all(axis=1) & (abs(points + 0.5 / cells - 0.5).max(axis=1) > 1 / 6))
    triangles = (corners[:, None, None] + [(0, 1, cells + 2), (0, cells + 1, cells + 2)]).reshape(-1, 3)
    used, triangles = np.unique(triangles, return_inverse=True)
    return mesh_from_cells(triangles.reshape(-1, 3), points[used])


SEEDS_2D = jittered_points(2, 3)
SEEDS_3D = np.random.default_rng(0).uniform(size=(5, 3))
CASES = {
    "intervals": ("intervals", lambda: UnitIntervalMesh(12), boxes(3), [1, 0]),
    "polygons": ("triangles", lambda: UnitSquareMesh(12, 12), staircases(SEEDS_2D, 12), [1, 0, 0]),
    "hole": ("triangles-div", lambda: square_with_a_hole(12), boxes(3), [1, 1, 0]),
    "squares": (
        "quadrilaterals",
        lambda: UnitSquareMesh(12, 12, quadrilateral=True),
        staircases(SEEDS_2D, 12),
        [1, 0, 0],
    ),
    # Some of their interfaces meet themselves along an edge.
    "polyhedra": ("tetrahedra", lambda: UnitCubeMesh(6, 6, 6), staircases(SEEDS_3D, 6), [1, 0, 0, 0]),
    # One cell's boundary is a sphere or a circle, which has to be cut.
    "ball": ("tetrahedra", lambda: UnitBallMesh(1), lambda x: 7, [1, 0, 0, 0]),
    "disk": ("triangles", lambda: UnitDiskMesh(2), lambda x: -7, [1, 0, 0]),
}


def betti_numbers(bases, derivatives):
    """Check that d maps each basis into the span of the next, and return the cohomology of that complex."""
    ranks = [0]
    for lower, upper, d in zip(bases, bases[1:], derivatives, strict=False):
        image = csr(d) @ lower
        coboundary = np.linalg.lstsq(upper, image)[0]
        assert np.abs(coboundary - np.rint(coboundary).clip(-1, 1)).max() < 1e-8
        assert np.abs(upper @ coboundary - image).max() < 1e-8
        ranks.append(np.linalg.matrix_rank(np.rint(coboundary)))
    return [
        basis.shape[1] - below - above
        for basis, below, above in zip(bases, ranks, [*ranks[1:], 0], strict=True)
    ]


@unresolved
@pytest.mark.parametrize("name, make_mesh, rule, betti", CASES.values(), ids=CASES)
def test_the_spaces_form_a_complex_with_the_cohomology_of_the_domain(name, make_mesh, rule, betti):
    mesh = make_mesh()
    labels = labelled(mesh, rule)
    for diffusion, bent in (1, False), (1e-9, False), (1e-2, True), (1e-9, True):
        options = {"diffusion": diffusion, "velocity": swirl(mesh)}
        bases = [
            csr(upwinded_hierarchy([labels], V, **options)[0]).toarray()
            if bent
            else columns(labels, V, **options)
            for V in spaces_of(name, mesh)
        ]
        assert betti_numbers(bases, derivatives_of(name, mesh)) == betti
        assert np.abs(bases[0].sum(axis=1) - 1).max() < 1e-11
        assert bases[-1].shape[1] == len(np.unique(labels.dat.data_ro))


@pytest.mark.parametrize("case", ["polygons", "squares", "polyhedra", "disk"])
def test_the_trial_functions_hold_the_linear_ones(case):
    _, make_mesh, rule, _ = CASES[case]
    V = FunctionSpace(make_mesh(), "CG", 1)
    x = nodes_of(V)
    basis = columns(labelled(V.mesh(), rule), V, diffusion=1, velocity=0 * x[0])
    assert basis.shape[1] < 0.55 * V.dim() and np.abs(basis @ np.linalg.lstsq(basis, x)[0] - x).max() < 1e-12


@pytest.mark.parametrize("name", ["triangles", "tetrahedra"])
def test_the_cells_of_a_coarser_mesh_give_the_spaces_of_the_hierarchy(name):
    coarse, _, fine = MeshHierarchy(COMPLEXES[name][0](), 2)
    numbers = labelled(coarse, lambda x: np.arange(len(x)))
    labels = prolong(numbers, Function(FunctionSpace(fine, "DG", 0)))
    for U, V in zip(spaces_of(name, coarse), spaces_of(name, fine), strict=True):
        one, other = (orth(columns(c, V, diffusion=0.4, velocity=swirl(fine))) for c in (U, labels))
        assert one.shape == other.shape and np.abs(one - other @ (other.T @ one)).max() < 1e-11


@unresolved
@pytest.mark.parametrize("name, n", [("triangles", 2), ("tetrahedra", 3)])
def test_repeated_agglomeration_gives_nested_complexes(name, n):
    mesh = UnitSquareMesh(16, 16) if n == 2 else UnitCubeMesh(4, 4, 4)
    labels = [labelled(mesh, boxes(count)) for count in ((2, 4, 8) if n == 2 else (1, 2))]
    shake(mesh, 0.01)
    for diffusion in 0.3, 1e-9:
        options = {"diffusion": diffusion, "velocity": swirl(mesh)}
        levels = [upwinded_hierarchy(labels, V, **options) for V in spaces_of(name, mesh)]
        bases = [np.linalg.multi_dot([csr(matrix).toarray() for matrix in level[::-1]]) for level in levels]
        assert betti_numbers(bases, derivatives_of(name, mesh)) == [1] + [0] * n
        assert [basis.shape[1] for basis in bases] == ([9, 12, 4] if n == 2 else [8, 12, 6, 1])


def test_each_level_is_harmonic_within_the_next():
    mesh = UnitSquareMesh(12, 12)
    labels = [labelled(mesh, boxes(count)) for count in (1, 4)]
    V = FunctionSpace(shake(mesh, 0.02), "CG", 1)
    outer, middle = (
        csr(matrix).toarray() for matrix in upwinded_hierarchy(labels, V, diffusion=1, velocity=(3, 1))
    )
    x, y = SpatialCoordinate(mesh)
    stiffness = as_scipy(
        exp(3 * x + y) * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx(degree=10)
    )
    interior = middle[:, ~middle[DirichletBC(V, 0, "on_boundary").nodes].any(axis=0)]
    assert interior.shape[1] == 9 and np.abs(interior.T @ stiffness @ middle @ outer).max() < 1e-11


def partitioned(make_mesh, cells, rule, comm):
    """A mesh on which each of the rule's agglomerates lies on one rank."""
    serial = make_mesh(*cells, comm=COMM_SELF)
    ranks = rule(nodes_of(FunctionSpace(serial, "DG", 0))).astype(int) % comm.size
    points = serial.cell_closure[np.argsort(ranks, kind="stable"), -1]
    partition = (np.bincount(ranks).tolist(), points) if comm.rank == 0 else (None, None)
    return make_mesh(*cells, comm=comm, distribution_parameters={"partition": partition})


@pytest.mark.parallel([1, 3])
def test_multigrid_on_agglomerates_needs_as_many_iterations_on_a_finer_mesh():
    iterations = []
    for levels in 3, 5:
        mesh = partitioned(UnitSquareMesh, (2 ** (levels + 2),) * 2, boxes(4), COMM_WORLD)
        labels = [labelled(mesh, boxes(4 * 2**level)) for level in range(levels)]
        V = FunctionSpace(mesh, "CG", 1)
        u, v, b = TrialFunction(V), TestFunction(V), Constant((1, 0.5))
        a = (0.025 * inner(grad(u), grad(v)) + dot(b, grad(u)) * v) * dx

        ksp = PETSc.KSP().create(mesh.comm)
        ksp.setOperators(assemble(a, bcs=DirichletBC(V, 0, "on_boundary")).petscmat)
        ksp.pc.setType("mg")
        ksp.pc.setMGLevels(levels + 1)
        tests, trials = (upwinded_hierarchy(labels, V, diffusion=0.025, velocity=w) for w in (b, (0, 0)))
        for level, (test, trial) in enumerate(zip(tests, trials, strict=True), start=1):
            ksp.pc.setMGRestriction(level, test.transpose())
            ksp.pc.setMGInterpolation(level, trial)
        parameters = {"ksp_rtol": 1e-8, "pc_mg_galerkin": "both", "mg_levels_ksp_type": "richardson"}
        with petsctools.inserted_options(parameters=parameters, options_prefix="nested_"):
            ksp.setOptionsPrefix("nested_")
            ksp.setFromOptions()
            x, load = ksp.getOperators()[0].createVecs()
            load.set(1)
            ksp.solve(load, x)
        assert ksp.getConvergedReason() > 0
        iterations.append(ksp.getIterationNumber())
    assert iterations[1] <= iterations[0] + 2 <= 14


@pytest.mark.parametrize("diffusion", [1, 0.02])
def test_the_solution_converges_on_bricks(diffusion):
    """Each brick is a hexagon with two straight angles."""
    errors = []
    for count in 8, 16:

        def bricks(x, count=count):
            row = np.floor(count * x[:, 1])
            return row + count * np.floor(count * x[:, 0] + row % 2 / 2)

        mesh = UnitSquareMesh(6 * count, 6 * count)
        V, b, (x, y) = FunctionSpace(mesh, "CG", 1), Constant((1, 0.5)), SpatialCoordinate(mesh)
        exact, v = sin(x + 2 * y), TestFunction(V)
        a, load = (
            inner(Constant(diffusion) * grad(u) - b * u, grad(v)) * dx for u in (TrialFunction(V), exact)
        )
        bc = DirichletBC(V, exact, "on_boundary")
        u = upwinded_solve(a == load, labelled(mesh, bricks), diffusion=diffusion, velocity=b, bcs=bc)
        errors.append(l2_norm(u - exact))
    assert rates(errors) > 1.9


@pytest.mark.parallel(3)
@pytest.mark.parametrize(
    "family, make_mesh, cells, rule",
    [
        ("CG", UnitSquareMesh, (12, 12), staircases(SEEDS_2D, 12)),
        ("N1curl", UnitCubeMesh, (6, 6, 6), staircases(SEEDS_3D, 6)),
    ],
)
def test_the_same_solution_on_one_and_three_ranks(family, make_mesh, cells, rule):
    moments = []
    for comm in COMM_WORLD, COMM_SELF:
        mesh = partitioned(make_mesh, cells, rule, comm)
        labels = labelled(mesh, rule)
        V = FunctionSpace(mesh, family, 1)
        u, v, b = TrialFunction(V), TestFunction(V), swirl(mesh)
        d, f = (grad, b[0]) if family == "CG" else (curl, b)
        equation = (inner(d(u), d(v)) + inner(u, v)) * dx == inner(f, v) * dx
        solution = upwinded_solve(equation, labels, diffusion=0.5, velocity=b, bcs=DirichletBC(V, f, (1, 4)))
        (bent,) = upwinded_hierarchy([labels], V, diffusion=0.5, velocity=b)
        moments.append([l2_norm(solution, 2), l2_norm(solution - f, 2), bent.getSize()[1], bent.norm()])
    assert moments[0] == pytest.approx(moments[1], rel=1e-11)


@pytest.mark.parametrize(
    "name, shape",
    [
        ("ring", ["###", "#.#", "###"]),
        ("two parts", ["#.#", "...", "..."]),
        ("joined at a vertex", ["#..", ".#.", "..."]),
        ("touching itself", ["##.", "#.#", "###"]),
    ],
)
def test_an_agglomerate_that_is_no_disk_is_refused_by_its_label(name, shape):
    mesh = UnitSquareMesh(3, 3)
    inside = np.array([list(row) for row in shape]) == "#"
    labels = labelled(mesh, lambda x: np.where(inside[*(3 * x.T).astype(int)], 42, boxes(3)(x)))
    with pytest.raises(ValueError, match="label 42 is not contractible"):
        upwinded_prolongation(labels, FunctionSpace(mesh, "CG", 1), diffusion=1, velocity=(1, 0))


@pytest.mark.parametrize("holes", [[(3, 3, 3)], [(1, 1, slice(None))], [(3, 3, 3), (1, 1, slice(None))]])
def test_cavities_and_tunnels_are_refused(holes):
    """Together they leave Euler's characteristic at 1."""
    mesh, voxels = UnitCubeMesh(5, 5, 5), np.full((5, 5, 5), 42)
    for label, hole in enumerate(holes):
        voxels[hole] = label
    labels = labelled(mesh, lambda x: voxels[*(5 * x.T).astype(int)])
    with pytest.raises(ValueError, match="label 42 is not contractible"):
        upwinded_prolongation(labels, FunctionSpace(mesh, "RT", 1), diffusion=1, velocity=(1, 0, 0))


@pytest.mark.parallel([1, 3])
def test_bad_labels():
    mesh = partitioned(UnitSquareMesh, (8, 8), boxes(4), COMM_WORLD)
    V, options = FunctionSpace(mesh, "CG", 1), {"diffusion": 1, "velocity": (1, 0)}
    quarters, eighths = labelled(mesh, boxes(4)), labelled(mesh, boxes(8))
    for value in 0.5, np.nan:
        labels = labelled(mesh, lambda x, value=value: np.where(x[:, 0] < 0.2, value, boxes(4)(x)))
        with pytest.raises(ValueError, match=f"coarse must hold whole numbers, not {value}"):
            upwinded_prolongation(labels, V, **options)
    with pytest.raises(ValueError, match="label 0 cuts through|label 1 cuts through"):
        upwinded_hierarchy([eighths, quarters], V, **options)
    with pytest.raises(TypeError, match="labels must be a list"):
        upwinded_hierarchy(quarters, V, **options)
    with pytest.raises(ValueError, match="degree 1 on agglomerates"):
        upwinded_prolongation(quarters, FunctionSpace(mesh, "CG", 2), **options)
    if mesh.comm.size > 1:
        with pytest.raises(ValueError, match="label 0 lies on several MPI ranks"):
            upwinded_prolongation(labelled(mesh, boxes(2)), V, **options)
