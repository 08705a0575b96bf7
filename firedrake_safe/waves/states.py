"""Keep the state of a run in a CheckpointFile, so that a write which is cut short loses no earlier one.

A state under NAME is the Functions NAME_u, NAME_rate and NAME_layer_0, ..., and the attributes NAME_time,
NAME_layer_terms and NAME_has_layer, which comes last. While it is being replaced, the attribute
NAME_use_spare sends readers to a whole copy of the new state under NAME_spare.
"""

from os.path import realpath
from typing import NamedTuple

from firedrake import CheckpointFile, Function
from firedrake.mesh import MeshGeometry
from pyadjoint import annotate_tape, get_working_tape


class State(NamedTuple):
    """The fields, the time if there is one, and the memory of each term in the layer if there is one."""

    u: Function
    rate: Function
    time: float | None
    memory: list[Function]


def write_state(file: CheckpointFile, name: str, state: State) -> None:
    """Write a state, in place of any that has this name."""
    if file.has_attr("/", f"{name}_has_layer") and not _uses_spare(file, name):
        _write(file, f"{name}_spare", state)
        _commit(file, f"{name}_use_spare", True)
    _write(file, name, state)
    _commit(file, f"{name}_use_spare", False)


def read_state(file: CheckpointFile, name: str, mesh: MeshGeometry, first_terms: int) -> State:
    """Return the last state that was written whole. In the first format a layer has `first_terms`."""
    place = f"{name}_spare" if _uses_spare(file, name) else name
    refusal = f"file holds no state with the name {name!r} that is whole; write one with Leapfrog.save."
    if not file.has_attr("/", f"{place}_has_layer"):
        raise ValueError(refusal)
    if file.has_attr("/", f"{place}_layer_terms"):
        terms = file.get_attr("/", f"{place}_layer_terms")
    else:
        terms = max(first_terms, 1) if file.get_attr("/", f"{place}_has_layer") else 0
    try:
        parts = "u", "rate", *(f"layer_{number}" for number in range(terms))
        u, rate, *memory = (file.load_function(mesh, f"{place}_{part}") for part in parts)
    except RuntimeError as error:
        raise ValueError(f"{refusal} The forms must be on the mesh that file.load_mesh gives.") from error
    time = float(file.get_attr("/", f"{place}_time")) if file.has_attr("/", f"{place}_time") else None
    return State(u, rate, time, memory)


def record_save(file: CheckpointFile, name: str, *fields: Function) -> None:
    """Keep copies on the tape, through which a derivative can pass to a later `record_load`."""
    for field in fields if annotate_tape() else ():
        Function(field.function_space()).assign(field, ad_block_tag=_tag(file, name))


def record_load(file: CheckpointFile, name: str, fields: tuple, loaded: tuple) -> None:
    """Set the fields to those that were loaded, which are constants unless this tape has seen them saved."""
    blocks = get_working_tape().get_blocks(tag=_tag(file, name)) if annotate_tape() else []
    saved = [block.get_outputs()[0].output for block in blocks[-len(fields) :]]
    if any(copy.function_space() != fields[0].function_space() for copy in saved):
        raise NotImplementedError(
            "firedrake.adjoint cannot record Leapfrog.load of a state that it has seen saved from another "
            "mesh; load it within stop_annotating() if it is to count as a constant."
        )
    for field, source in zip(fields, saved or loaded, strict=True):
        field.assign(source)


def _tag(file: CheckpointFile, name: str) -> str:
    return f"Leapfrog.save of {name} in {realpath(file.filename)}"


def _write(file: CheckpointFile, name: str, state: State) -> None:
    file.save_function(state.u, name=f"{name}_u")
    file.save_function(state.rate, name=f"{name}_rate")
    for number, memory in enumerate(state.memory):
        file.save_function(memory, name=f"{name}_layer_{number}")
    file.set_attr("/", f"{name}_layer_terms", len(state.memory))
    if state.time is not None:
        file.set_attr("/", f"{name}_time", state.time)
    elif file.has_attr("/", f"{name}_time"):
        del file.h5pyfile.attrs[f"{name}_time"]
    _commit(file, f"{name}_has_layer", bool(state.memory))


def _commit(file: CheckpointFile, key: str, value: bool) -> None:
    """Set an attribute, which reaches the disk after all that came before it and before all that follows."""
    file.h5pyfile.flush()
    file.set_attr("/", key, value)
    file.h5pyfile.flush()


def _uses_spare(file: CheckpointFile, name: str) -> bool:
    return file.has_attr("/", f"{name}_use_spare") and bool(file.get_attr("/", f"{name}_use_spare"))
