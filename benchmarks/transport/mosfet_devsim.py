"""The transistor of demos/mosfet.py in DEVSIM, for benchmarks/transport/mosfet.py."""

import time

import numpy as np

CHARGE, THERMAL, INTRINSIC, LIFETIME, VACUUM = 1.602e-19, 0.02585, 1e10, 1e-7, 8.854e-14
PERMITTIVITIES, MOBILITIES = {"silicon": 11.7, "oxide": 3.9}, {"n": 400, "p": 200}
DOPING = "(1e20 * exp(-pow(y / 4e-6, 2) - pow(max(2e-5 - abs(x), 0) / 3e-6, 2)) - 5e17)"
HIGH, LOW = np.arcsinh(np.array([1e20 - 5e17, -5e17]) / (2 * INTRINSIC))
CONTACTS = {"source": HIGH, "drain": HIGH, "body": LOW, "gate": HIGH}
UNKNOWNS = [("silicon", "psi"), ("oxide", "psi"), ("silicon", "n"), ("silicon", "p")]
SILICON = {"device": "fet", "region": "silicon"}
BOLTZMANN = {"n": f"{INTRINSIC} * exp(psi / {THERMAL})", "p": f"{INTRINSIC} * exp(-psi / {THERMAL})"}
# Of the last relative change. Newton's method squares it.
TOLERANCE = 1e-3


def define(make, name, formula, unknowns, **place):
    """Make a model of DEVSIM's, and its derivatives."""
    make(**place, name=name, equation=formula)
    for unknown in unknowns:
        make(**place, name=f"{name}:{unknown}", equation=f"simplify(diff({formula}, {unknown}))")


def add_equation(devsim, region, name, flux, sink, unknowns):
    here = {"device": "fet", "region": region}
    ends = [f"{u}@n{end}" for u in {"psi", name} for end in (0, 1)]
    define(devsim.edge_model, f"{name}_flux", flux, ends, **here)
    define(devsim.node_model, f"{name}_sink", sink, unknowns, **here)
    models = {"edge_model": f"{name}_flux", "node_model": f"{name}_sink"}
    update = "log_damp" if name == "psi" else "positive"
    devsim.equation(**here, name=name, variable_name=name, variable_update=update, **models)


def add_poisson(devsim, region, charge, unknowns):
    flux = f"{PERMITTIVITIES[region] * VACUUM / CHARGE} * (psi@n0 - psi@n1) * EdgeInverseLength"
    add_equation(devsim, region, "psi", flux, charge, unknowns)


def hold(devsim, contact, name, value):
    place, model = {"device": "fet", "contact": contact}, f"{name}_{contact}"
    define(devsim.contact_node_model, model, f"{name} - ({value})", [name], **place)
    devsim.contact_equation(**place, name=name, node_model=model, edge_current_model=f"{name}_flux")


def load(devsim, file):
    devsim.create_gmsh_mesh(mesh="fet", file=str(file))
    for region in PERMITTIVITIES:
        devsim.add_gmsh_region(mesh="fet", gmsh_name=region, region=region, material=region)
    for name in CONTACTS:
        region = "oxide" if name == "gate" else "silicon"
        devsim.add_gmsh_contact(mesh="fet", gmsh_name=name, name=name, region=region, material="metal")
    devsim.add_gmsh_interface(
        mesh="fet", gmsh_name="interface", name="top", region0="silicon", region1="oxide"
    )
    devsim.finalize_mesh(mesh="fet")
    devsim.create_device(mesh="fet", device="fet")


def solve(devsim):
    devsim.solve(type="dc", absolute_error=1e30, relative_error=TOLERANCE, maximum_iterations=100)


def start_from(devsim, name, formula):
    devsim.node_model(**SILICON, name=f"{name}_start", equation=formula)
    devsim.set_node_values(**SILICON, name=name, init_from=f"{name}_start")


def find_equilibrium(devsim):
    """DEVSIM needs Poisson's equation alone for that. Its damping expects the potential in volts."""
    for region, name in UNKNOWNS:
        devsim.node_solution(device="fet", region=region, name=name)
        devsim.edge_from_node_model(device="fet", region=region, node_model=name)
    devsim.node_model(**SILICON, name="N", equation=DOPING)
    add_poisson(devsim, "oxide", "0", [])
    add_poisson(devsim, "silicon", f"{BOLTZMANN['n']} - {BOLTZMANN['p']} - N", ["psi"])
    joint = {"device": "fet", "interface": "top"}
    define(devsim.interface_model, "jump", "psi@r0 - psi@r1", ["psi@r0", "psi@r1"], **joint)
    devsim.interface_equation(**joint, name="psi", interface_model="jump", type="continuous")
    for contact, rest in CONTACTS.items():
        devsim.set_parameter(name=contact, value=0)
        hold(devsim, contact, "psi", f"{THERMAL * rest} + {contact}")
    start_from(devsim, "psi", f"{THERMAL} * asinh(N / {2 * INTRINSIC})")
    solve(devsim)


def add_carriers(devsim):
    add_poisson(devsim, "silicon", "n - p - N", ["psi", "n", "p"])
    recombination = f"(n * p - {INTRINSIC**2}) / ({LIFETIME} * (n + p + {2 * INTRINSIC}))"
    for name, sign in ("n", 1), ("p", -1):
        start_from(devsim, name, BOLTZMANN[name])
        drop = f"({sign / THERMAL} * (psi@n0 - psi@n1))"
        speed = f"{MOBILITIES[name] * THERMAL} * EdgeInverseLength"
        flux = f"{speed} * (B({drop}) * {name}@n0 - B(-{drop}) * {name}@n1)"
        add_equation(devsim, "silicon", name, flux, recombination, ["n", "p"])
        for contact in "source", "drain", "body":
            hold(devsim, contact, name, INTRINSIC * np.exp(sign * CONTACTS[contact]))


def goes_straight_on(biases, step):
    return step > 1 and np.allclose(np.diff(biases[step - 2 : step + 1], 2, axis=0), 0)


def sweep(file, biases):
    """Return the drain current in A/cm and the seconds, for each pair of a drain's and a gate's voltage."""
    import devsim

    def state():
        return [np.array(devsim.get_node_model_values(device="fet", region=r, name=n)) for r, n in UNKNOWNS]

    def set_state(fields):
        for (region, name), values in zip(UNKNOWNS, fields, strict=True):
            devsim.set_node_values(device="fet", region=region, name=name, values=values)

    start, rows, states = time.perf_counter(), [], []
    load(devsim, file)
    find_equilibrium(devsim)
    add_carriers(devsim)
    for step, (drain, gate) in enumerate(biases):
        devsim.set_parameter(name="drain", value=drain)
        devsim.set_parameter(name="gate", value=gate)
        if goes_straight_on(biases, step):
            # The same guess as ours: the potential and the logarithms of the densities go on in a line.
            pairs = enumerate(zip(*states[-2:], strict=True))
            set_state([2 * last - first if i < 2 else last**2 / first for i, (first, last) in pairs])
        solve(devsim)
        states = [*states[-1:], state()]
        n, p = (devsim.get_contact_current(device="fet", contact="drain", equation=name) for name in "np")
        rows.append((CHARGE * (p - n), time.perf_counter() - start))
        start = time.perf_counter()
    return np.array(rows)
