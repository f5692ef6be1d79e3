"""A proof and its design as a file. What is read is only a claim, for the checker to decide."""

from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

from nashloop.blocks.core.arrays import real_number
from nashloop.blocks.core.errors import DesignFileError

from ..model.wiring import Wiring
from ..storage import design_file
from ..storage.design_file import PROOF, Handed
from ..storage.strict_json import checked, with_keys
from ..storage.values import ValueReader, float_array, to_value
from .check.attraction import BasinProof
from .check.claim import Proof, Witness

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
    proof = witness = margin = None
    if stored.proof is not None:
        margin = stored.margin if abs(stored.margin) < float("inf") else str(stored.margin)
        proof = {
            name: own if name == "rule" else {key: to_value(array) for key, array in own.items()}
            for name, own in vars(stored.proof).items()
            if own or name != "idle"  # so that a release which has no such field reads the rest
        }
    if stored.witness is not None:
        witness = {
            name: to_value(value, depth=1)
            for name, value in vars(stored.witness).items()
            if value is not None or name not in ("actions", "payoffs")  # likewise
        }
    content: dict[str, Any] = {"margin": margin, "proof": proof, "witness": witness}
    if stored.basins:  # so that a release which has no such field reads any other file
        content["basins"] = [_saved_basin(basin) for basin in stored.basins]
    design_file.write(stored.diagram, path, PROOF, **content)


def _saved_basin(basin: BasinProof) -> dict[str, Any]:
    multipliers = {name: to_value(array) for name, array in basin.multipliers.items()}
    return {
        "state": to_value(basin.state),
        "reach": to_value(basin.reach),
        "multipliers": multipliers,
    }


def read(path: Path, blocks: Handed) -> Stored:
    """Return a file's claims, unchecked."""
    diagram, content = design_file.read(path, Wiring, blocks)
    if content["format"] == design_file.PASSIVITY:
        raise DesignFileError("it holds a learner's passivity; read it with Passivity.load")
    if content["format"] != PROOF:
        raise DesignFileError("it holds a design but no proof; certify it, and save the report")
    with_keys(content, "the file", _FIELDS, content)
    unknown = [key for key in content if key not in (*_FIELDS, "basins")]
    margin, proof, witness = content["margin"], None, None
    if content["proof"] is not None:
        known = _known(content["proof"], Proof, ("rule", "weights"), unknown)
        rule = checked(known.pop("rule"), str, "the proof's rule")
        proof = Proof(rule, **{name: _arrays(own, name) for name, own in known.items()})
        margin = float(margin) if margin in ("inf", "-inf") else real_number(margin, "the margin")
    if content["witness"] is not None:
        known = _known(content["witness"], Witness, ("kind", "description"), unknown)
        for name in ("kind", "description"):
            checked(known[name], str, f"the witness's {name}")
        values = {name: ValueReader({}, 0).data(own) for name, own in known.items()}
        witness = Witness(**values)
    listed = checked(content.get("basins", []), list, "the basins")
    basins = tuple(_read_basin(saved, unknown) for saved in listed)
    margin = margin if proof else -float("inf")
    return Stored(diagram, margin, proof, witness, tuple(unknown), basins)


def _read_basin(saved: Any, unknown: list[str]) -> BasinProof:
    known = _known(saved, BasinProof, ("state", "reach", "multipliers"), unknown, "basin")
    state, reach = (float_array(known[name], f"a basin's {name}") for name in ("state", "reach"))
    return BasinProof(state, reach, _arrays(known["multipliers"], "multipliers"))


def _known(
    saved: Any, kind: Any, required: tuple[str, ...], unknown: list[str], what: str = ""
) -> dict[str, Any]:
    what, names = what or kind.__name__.lower(), {own.name for own in fields(kind)}
    found = with_keys(saved, f"the {what}", required, saved)
    unknown += [f"{what}.{key}" for key in found if key not in names]
    return {key: own for key, own in found.items() if key in names}


def _arrays(saved: Any, field: str) -> Any:
    named = checked(saved, dict, what := f"the proof's {field}")
    return {key: float_array(own, f"{what} for {key!r:.60}") for key, own in named.items()}
