"""A proof and its design as a file. What is read is only a claim, for the checker to decide.

A field that a later release added is written only when it is in use, so that an earlier release,
which refuses fields that it does not know, still reads every other file.
"""

import math
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

from nashloop.blocks.core.arrays import Array, real_number
from nashloop.blocks.core.errors import DesignFileError

from ..model.wiring import Wiring
from ..storage import design_file
from ..storage.design_file import PROOF, Handed
from ..storage.strict_json import checked, with_keys
from ..storage.values import ValueReader, float_array, to_value
from .check.attraction import BasinProof
from .check.claim import ByName, Proof, Witness

_FIELDS = ("format", "version", "margin", "proof", "witness")


class Stored(NamedTuple):
    """What a file claims; ``unknown`` names the fields that this version cannot check."""

    diagram: Wiring
    margin: float
    proof: Proof | None
    witness: Witness | None
    unknown: tuple[str, ...] = ()
    basins: tuple[BasinProof, ...] = ()


def write(stored: Stored, path: Path) -> None:
    """Write only what is checked again: a stored verdict or limit could mislead a reader."""
    content: dict[str, Any] = {"margin": None, "proof": None, "witness": None}
    if stored.proof is not None:
        content["margin"] = stored.margin if math.isfinite(stored.margin) else str(stored.margin)
        content["proof"] = _saved_proof(stored.proof)
    if stored.witness is not None:
        content["witness"] = _saved_witness(stored.witness)
    if stored.basins:
        content["basins"] = [_saved_basin(basin) for basin in stored.basins]
    design_file.write(stored.diagram, path, PROOF, **content)


def _saved_proof(proof: Proof) -> dict[str, Any]:
    saved = {
        name: value if name == "rule" else _saved_arrays(value)
        for name, value in vars(proof).items()
    }
    if not proof.idle:
        del saved["idle"]
    return saved


def _saved_witness(witness: Witness) -> dict[str, Any]:
    saved = {name: to_value(value, depth=1) for name, value in vars(witness).items()}
    for name in ("actions", "payoffs"):
        if getattr(witness, name) is None:
            del saved[name]
    return saved


def _saved_basin(basin: BasinProof) -> dict[str, Any]:
    return {
        "state": to_value(basin.state),
        "reach": to_value(basin.reach),
        "multipliers": _saved_arrays(basin.multipliers),
    }


def _saved_arrays(arrays: Mapping[str, Array]) -> dict[str, Any]:
    return {name: to_value(array) for name, array in arrays.items()}


def read(path: Path, blocks: Handed) -> Stored:
    """Return a file's claims, unchecked."""
    diagram, content = design_file.read(path, Wiring, blocks)
    if content["format"] == design_file.PASSIVITY:
        raise DesignFileError("it holds a learner's passivity; read it with Passivity.load")
    if content["format"] != PROOF:
        raise DesignFileError("it holds a design but no proof; certify it, and save the report")
    with_keys(content, "the file", _FIELDS, content)
    unknown = [key for key in content if key not in (*_FIELDS, "basins")]
    proof, witness, margin = None, None, -math.inf
    if content["proof"] is not None:
        proof = _read_proof(content["proof"], unknown)
        margin = _read_margin(content["margin"])
    if content["witness"] is not None:
        witness = _read_witness(content["witness"], unknown)
    saved_basins = checked(content.get("basins", []), list, "the basins")
    basins = tuple(_read_basin(saved, unknown) for saved in saved_basins)
    return Stored(diagram, margin, proof, witness, tuple(unknown), basins)


def _read_margin(saved: Any) -> float:
    return float(saved) if saved in ("inf", "-inf") else real_number(saved, "the margin")


def _read_proof(saved: Any, unknown: list[str]) -> Proof:
    known = _known_fields(saved, Proof, "proof", ("rule", "weights"), unknown)
    rule = checked(known.pop("rule"), str, "the proof's rule")
    return Proof(rule, **{name: _read_arrays(arrays, name) for name, arrays in known.items()})


def _read_witness(saved: Any, unknown: list[str]) -> Witness:
    known = _known_fields(saved, Witness, "witness", ("kind", "description"), unknown)
    for name in ("kind", "description"):
        checked(known[name], str, f"the witness's {name}")
    return Witness(**{name: ValueReader({}, 0).data(value) for name, value in known.items()})


def _read_basin(saved: Any, unknown: list[str]) -> BasinProof:
    known = _known_fields(saved, BasinProof, "basin", ("state", "reach", "multipliers"), unknown)
    state, reach = (float_array(known[name], f"a basin's {name}") for name in ("state", "reach"))
    return BasinProof(state, reach, _read_arrays(known["multipliers"], "multipliers"))


def _known_fields(
    saved: Any, dataclass: Any, label: str, required: tuple[str, ...], unknown: list[str]
) -> dict[str, Any]:
    """Return the entries that are fields of a dataclass; add the others' names to ``unknown``."""
    field_names = {field.name for field in fields(dataclass)}
    entries = with_keys(saved, f"the {label}", required, saved)
    unknown += [f"{label}.{key}" for key in entries if key not in field_names]
    return {key: value for key, value in entries.items() if key in field_names}


def _read_arrays(saved: Any, field: str) -> ByName:
    label = f"the proof's {field}"
    arrays = checked(saved, dict, label)
    return {key: float_array(value, f"{label} for {key!r:.60}") for key, value in arrays.items()}
