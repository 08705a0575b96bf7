"""The diode of demos/pn_junction.py in DEVSIM, on a mesh of its own. Needs `pip install devsim` only."""

from math import log

import devsim

CHARGE, THERMAL, DOPING, INTRINSIC, SIDE = 1.602e-19, 0.02585, 1e17, 1e10, 5e-3
PERMITTIVITY, LIFETIME, MOBILITIES = 11.7 * 8.854e-14, 1e-7, {"n": 800, "p": 300}
CONTACTS = {"anode": -1, "cathode": 1}
HERE = {"device": "diode", "region": "silicon"}
BUILT_IN = 2 * THERMAL * log(DOPING / INTRINSIC)

devsim.create_1d_mesh(mesh="line")
devsim.add_1d_mesh_line(mesh="line", pos=0, ps=1e-8)
for contact, sign in CONTACTS.items():
    devsim.add_1d_mesh_line(mesh="line", pos=sign * 2e-5, ps=1e-7)
    devsim.add_1d_mesh_line(mesh="line", pos=sign * SIDE, ps=5e-5, tag=contact)
    devsim.add_1d_contact(mesh="line", name=contact, tag=contact, material="metal")
devsim.add_1d_region(mesh="line", region="silicon", material="Si", tag1="anode", tag2="cathode")
devsim.finalize_mesh(mesh="line")
devsim.create_device(mesh="line", device="diode")
devsim.set_parameter(name="bias", value=0)

starts = {
    "psi": f"{BUILT_IN / 2} * tanh(2e5 * x)",
    "n": f"{INTRINSIC} * exp(psi / {THERMAL})",
    "p": f"{INTRINSIC} * exp(-psi / {THERMAL})",
}
for name, start in starts.items():
    devsim.node_solution(**HERE, name=name)
    devsim.node_model(**HERE, name=f"{name}_start", equation=start)
    devsim.set_node_values(**HERE, name=name, init_from=f"{name}_start")
    devsim.edge_from_node_model(**HERE, node_model=name)


def define(make, name, formula, unknowns, **place):
    make(**place, name=name, equation=formula)
    for unknown in unknowns:
        make(**place, name=f"{name}:{unknown}", equation=f"diff({formula}, {unknown})")


def carrier_flux(name, drop):
    speed = f"{MOBILITIES[name] * THERMAL} * EdgeInverseLength"
    return f"{speed} * (B({drop}) * {name}@n0 - B(-{drop}) * {name}@n1)"


recombination = f"(n * p - {INTRINSIC**2}) / {LIFETIME * DOPING}"
equations = {
    "psi": (f"{PERMITTIVITY / CHARGE} * (psi@n0 - psi@n1) * EdgeInverseLength", f"n - p - {DOPING} * sgn(x)"),
    "n": (carrier_flux("n", f"((psi@n0 - psi@n1) / {THERMAL})"), recombination),
    "p": (carrier_flux("p", f"((psi@n1 - psi@n0) / {THERMAL})"), recombination),
}
for name, (flux, sink) in equations.items():
    define(devsim.edge_model, f"{name}_flux", flux, [f"{u}@n{end}" for u in starts for end in (0, 1)], **HERE)
    define(devsim.node_model, f"{name}_sink", sink, starts, **HERE)
    update = "log_damp" if name == "psi" else "positive"
    models = {"edge_model": f"{name}_flux", "node_model": f"{name}_sink"}
    devsim.equation(**HERE, name=name, variable_name=name, variable_update=update, **models)
    for contact, sign in CONTACTS.items():
        values = {
            "psi": f"({sign * BUILT_IN / 2} + {int(sign < 0)} * bias)",
            "n": INTRINSIC * (DOPING / INTRINSIC) ** sign,
            "p": INTRINSIC * (DOPING / INTRINSIC) ** -sign,
        }
        place, model = {"device": "diode", "contact": contact}, f"{name}_{contact}"
        define(devsim.contact_node_model, model, f"{name} - {values[name]}", [name], **place)
        devsim.contact_equation(**place, name=name, node_model=model, edge_current_model=f"{name}_flux")

currents = {}
for step in range(17):
    devsim.set_parameter(name="bias", value=step / 20)
    devsim.solve(type="dc", absolute_error=1e10, relative_error=1e-7, maximum_iterations=100)
    n, p = (devsim.get_contact_current(device="diode", contact="anode", equation=name) for name in "np")
    currents[step / 20] = CHARGE * (p - n)
for bias, current in currents.items():
    print(f"{bias:.2f} V  {current:.6e} A/cm²")
