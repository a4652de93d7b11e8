"""What it takes to read and resume the stores of earlier releases. No other code knows how those differ.

| A store | was begun when | See |
|---|---|---|
| without the setting `normalisation` | some laws had another scale | `tracked_in_store`, `attrs_in_store` |
| without the setting `form` | Fourier schemes stepped the fields of an action | `steps_action_fields` |
| without the setting `SHOWS_CASES` | multipliers were printed otherwise | `comparable_settings` |
| without the setting `SHOWS_CASES` | some laws had another name or factor | `tracked_in_store` |
| with no tableau for the noise | white noise was never a kick before the step | `has_one_tableau` |
| that names no table of Itô's sums | those sums were all formulas | `wrote_sums_out` |
| without the setting `first_step` | a start at half a step was rounded to even | `first_step_of` |
| whose checkpoints have no `crc` | a checkpoint held the values to be averaged | `values_in_checkpoint` |
| that lacks the files of blank chunks | Zarr was left to skip those | `was_left_blank` |

Two layers below the runtime supply what only they can know. `Tracked.former` in laws/search.py has the laws
on their former scale, and `with_former_symbols` in algebra/operators.py prints a symbol without its cases.
"""

from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import numpy as np
from numpy.typing import NDArray

from msgen.errors import InputError

if TYPE_CHECKING:  # opening a result needs no SymPy
    import sympy as sp

    from msgen.algebra.operators import Multiplier
    from msgen.symbolic.structure import Origin, Structure

Settings = Mapping[str, Any]  # as a store's journal holds them
SHOWS_CASES = "multipliers show their cases"  # a mark among the settings of every new store
_ONCE_MISNAMED = ("integral_", "square_", "product_", "shift_", "scaling_", "linear_", "rotation_")


# The fields and the laws


def steps_action_fields(stored: Settings) -> bool:
    """Tell whether the store's checkpoints hold the components of the multisymplectic form."""
    return stored.get("form") is None


def has_one_tableau(stored: Settings) -> bool:
    """Tell whether the store was begun with one tableau for the drift and the noise, and so goes on."""
    return "noise=" not in stored["scheme"]


def wrote_sums_out(stored: Settings, tables: Collection[str]) -> bool:
    """Tell whether the store was begun with formulas where the model now has these tables of Itô's sums."""
    return bool(tables) and not any(name in str(stored) for name in tables)


def tracked_in_store(
    stored: Settings, tracked: Mapping[str, "sp.Expr"], former: Mapping[str, "sp.Expr"]
) -> dict[str, "sp.Expr"]:
    """Return the densities that a resumed store goes on tracking, on the scale on which it began.

    `former` has the laws as the first release named and scaled them. The second kept the names, some of
    which belonged to another density, and a series goes on with the density that it began with. One whose law
    is no longer proposed goes on as NaN. A store has no room for a law that has been found since it began.
    """
    from sympy import nan

    from msgen.laws.search import WITH_ITS_FACTOR

    labels = [label for role, label, _ in stored["variables"] if role == "integral"]
    densities = dict(former if _has_former_scale(stored) else tracked)
    if not stored.get(SHOWS_CASES) and not _has_former_scale(stored):
        densities = {label: former.get(WITH_ITS_FACTOR.format(label), now) for label, now in tracked.items()}
    if not stored.get(SHOWS_CASES):
        densities |= {label: former[label] for label in former if label.startswith(_ONCE_MISNAMED)}
        densities |= {label: nan for label in labels if label not in densities and _may_be_retired(label)}
    return {label: density for label, density in densities.items() if label in labels}


def _may_be_retired(label: str) -> bool:
    return label.startswith((*_ONCE_MISNAMED, "momentum", "angular_momentum", "mass"))


def attrs_in_store(stored: Settings, attrs: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a model, without a claim to a scale that the store's laws do not have."""
    if not _has_former_scale(stored):
        return attrs
    return {key: value for key, value in attrs.items() if key != "normalisation"}


def _has_former_scale(stored: Settings) -> bool:
    return not stored.get("normalisation")


# The count of steps


def rounded_first_step(t_start: float, dt: float) -> int:
    """Return round(t_start / dt), the number that early releases gave to the first step of every run."""
    return round(t_start / dt)


def first_step_of(record: Settings) -> int:
    """Return the number of the first step of the run that has these attributes or settings."""
    recorded = record.get("first_step")
    if recorded is None:
        return rounded_first_step(record.get("t_start") or 0.0, record["dt"])
    return int(recorded)


# The text of a model


def comparable_settings(
    stored: Settings, current: Settings, structure: "Structure"
) -> tuple[Settings, Settings]:
    """Return the settings of a store and of the run that would resume it, in terms that can be compared."""
    unmarked = {name: value for name, value in stored.items() if name != SHOWS_CASES}
    if stored.get(SHOWS_CASES):
        return unmarked, current
    reprinted = dict(current)
    for name, value in current.items():
        if isinstance(value, str) and value != stored.get(name):
            reprinted[name] = former_text(structure, value)
    return unmarked, reprinted


def former_text(structure: "Structure", text: str) -> str:
    """Return a text with the model's action and forces as they were printed before symbols showed cases.

    Those releases also took every symbol apart that is finite at k = 0, so that the action found for
    k tanh(hk)/h held tanh(hk) under a derivative and 1/h outside.
    """
    from msgen.algebra.operators import with_former_symbols

    current = _action_and_forces(structure.origin)
    former = _action_and_forces(_former_origin(structure))
    for new, old in zip(current, former, strict=False):
        if new != old:
            text = text.replace(str(new), str(old))
    return with_former_symbols(text, former)


def _action_and_forces(origin: "Origin") -> list["sp.Expr"]:
    return [origin.action, *(force for _, force in origin.forces)]


@lru_cache(maxsize=4)
def _former_origin(structure: "Structure") -> "Origin":
    """Return the action and the forces that are found once the symbols in the equations are taken apart."""
    from msgen.algebra.operators import Multiplier
    from msgen.symbolic.inverse.search import from_equations

    typed = structure.origin.found
    if typed is None or not structure.nonlocal_:
        return structure.origin
    equations = [
        equation.replace(lambda e: isinstance(e, Multiplier), lambda node: _taken_apart(node, structure))
        for equation in typed.equations
    ]
    fields = [field.user for field in structure.fields if not field.lifted]
    parameters = {parameter.user: parameter.default for parameter in structure.parameters}
    try:
        forms = from_equations(equations, fields, parameters, typed.ito, structure.name)
    except InputError:
        return structure.origin
    return forms.multisymplectic.origin


def _taken_apart(node: "Multiplier", structure: "Structure") -> "sp.Expr":
    """Return a multiplier as a sum of constants times simpler multipliers of derivatives."""
    import sympy as sp

    from msgen.algebra.operators import Multiplier, factored, on_constants

    if node.symbol.has(sp.Piecewise) or on_constants(node.symbol).has(sp.nan, sp.zoo, sp.oo, -sp.oo):
        return node
    terms = []
    for constant, directions, core in factored(node.symbol):
        derivative = node.argument
        for i in directions:
            derivative = sp.Derivative(derivative, structure.coords[i])
        terms.append(constant * Multiplier(core, derivative))
    return sp.Add(*terms)


# The files of a store


def values_in_checkpoint(
    checkpoint: Mapping[str, NDArray], names: Iterable[str]
) -> dict[str, NDArray] | None:
    """Return the values that wait to be averaged, if the checkpoint itself holds them, and otherwise None."""
    if "crc" in checkpoint:
        return None
    return {name: checkpoint[f"held {quote(name, safe='')}"] for name in names}


def was_left_blank(store: Path, metadata: Mapping[str, Any], name: str, file: str) -> bool:
    """Tell whether a missing file of a variable is one that the first release never wrote.

    It wrote none for a status that is 0 throughout, or for values that are all NaN.
    """
    attrs = metadata[".zattrs"]
    if name == "status":
        return attrs.get("averaged") == attrs["members"]
    variable = metadata[f"{name}/.zattrs"]
    if variable["_ARRAY_DIMENSIONS"][:2] != ["member", "time"] or variable["role"] == "path":
        return False
    if _warned_of_nan(attrs.get("warnings", ""), name, variable["long_name"]):
        return True
    return _had_all_failed(store, metadata, name, file)


def _warned_of_nan(warnings: str, name: str, long_name: str) -> bool:
    """Tell whether a store's warnings say that a variable is NaN. They had no classes, only their words."""
    phrases = [f"{long_name} is not finite", f"for {long_name} at some saved times", f"is the {name}."]
    return any(phrase in warnings for phrase in phrases)


def _had_all_failed(store: Path, metadata: Mapping[str, Any], name: str, file: str) -> bool:
    """Tell whether every member of a chunk had failed by the chunk's first time."""
    member_chunk, time_chunk = map(int, file.split(".")[:2])
    members, times = metadata[f"{name}/.zarray"]["chunks"][:2]
    try:
        status = np.fromfile(store / "status" / "0", "<i8", members, offset=8 * member_chunk * members)
    except (OSError, ValueError):
        return False
    if not status.size:
        return False
    first_step = time_chunk * times * metadata[".zattrs"]["save_every"]
    return bool(((status > 0) & (status <= first_step)).all())
