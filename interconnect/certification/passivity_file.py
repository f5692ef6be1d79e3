"""A learner with its proofs or its witness, as a file. What is read is only a claim."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from nashloop.blocks.core.arrays import real_number
from nashloop.blocks.core.errors import DesignFileError
from nashloop.blocks.core.exact_numbers import Exact

from ..model.wiring import Wiring
from ..storage import design_file
from ..storage.design_file import PASSIVITY, Handed
from ..storage.strict_json import checked, with_keys
from .check.composition.composed_form import STORAGE
from .check.learners.dissipation import KINDS, PassivityProof
from .check.learners.linearised import PassivityWitness
from .check.learners.verdicts import Claims


def write(claims: Claims, path: Path) -> None:
    """Write only what is checked again, with each rational as the text "p/q"."""
    proofs = {kind: _proof_as_json(proof) for kind, proof in claims.proofs.items()}
    witness = _witness_as_json(claims.witness) if claims.witness else None
    design_file.write(claims.diagram, path, PASSIVITY, proofs=proofs, witness=witness)


def _proof_as_json(proof: PassivityProof) -> dict[str, Any]:
    multipliers = {
        name: [str(value) for value in values.flat] for name, values in proof.multipliers.items()
    }
    return {
        "index": proof.index,
        "any_size": proof.any_size,
        "filters": list(proof.filters),
        "lags": [str(rate) for rate in proof.lags],
        "multipliers": multipliers,
    }


def _witness_as_json(witness: PassivityWitness) -> dict[str, Any]:
    direction = [[value.real, value.imag] for value in witness.direction.tolist()]
    return witness._asdict() | {"direction": direction}


def read(path: Path, blocks: Handed) -> Claims:
    """Return a file's claims, unchecked."""
    diagram, content = design_file.read(path, Wiring, blocks)
    if content["format"] != PASSIVITY:
        raise DesignFileError("it holds no verdict on a learner; save learner.passivity()")
    with_keys(content, "the file", ("format", "version", "proofs", "witness"))
    saved = with_keys(content["proofs"], "the proofs", (), KINDS)
    proofs = {kind: _read_proof(saved[kind]) for kind in KINDS if kind in saved}
    witness = None if content["witness"] is None else _read_witness(content["witness"])
    return Claims(diagram, proofs, witness)


def _read_proof(saved: Any) -> PassivityProof:
    with_keys(saved, "a proof", ("index", "any_size", "filters", "lags", "multipliers"))
    if not isinstance(saved["any_size"], bool):
        raise DesignFileError(f"any_size must be true or false; got {saved['any_size']!r:.60}")
    named = checked(saved["multipliers"], dict, "the multipliers")
    multipliers = {name: _read_rationals(values) for name, values in named.items()}
    entries = multipliers.get(STORAGE, np.zeros(0))  # those of P, row after row
    order = math.isqrt(len(entries))
    if order**2 != len(entries):
        raise DesignFileError(f"the storage has {len(entries)} entries, so it is not square")
    filters = checked(saved["filters"], list, "filters")
    return PassivityProof(
        index=real_number(saved["index"], "the index"),
        multipliers=multipliers | {STORAGE: entries.reshape(order, order)},
        any_size=saved["any_size"],
        filters=tuple(checked(name, str, "a filter") for name in filters),
        lags=tuple(_read_rationals(saved["lags"])),
    )


def _read_rationals(saved: Any) -> Exact:
    from flint import fmpq

    for text in checked(saved, list, "a list of rationals"):
        if not re.fullmatch(r"-?[0-9]+(/[1-9][0-9]*)?", checked(text, str, "a rational")):
            raise DesignFileError(f'a rational is written as "p/q"; got {text!r:.60}')
    return np.fromiter(map(fmpq, saved), object, len(saved))


def _read_witness(saved: Any) -> PassivityWitness:
    with_keys(saved, "the witness", PassivityWitness._fields)
    direction = []
    for pair in checked(saved["direction"], list, "the direction"):
        if len(checked(pair, list, "a complex number")) != 2:
            raise DesignFileError(f"a complex number is [real, imaginary]; got {pair!r:.60}")
        direction.append(complex(*(real_number(part, "the direction") for part in pair)))
    return PassivityWitness(
        real_number(saved["frequency"], "the frequency"),
        real_number(saved["growth"], "the growth"),
        np.array(direction),
    )
