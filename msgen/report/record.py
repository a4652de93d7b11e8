"""The derivation of a model as plain data for JSON. Each formula is a string in SymPy's own syntax."""

from collections.abc import Mapping
from typing import Any

import sympy as sp

from msgen.laws.eliminated import Eliminated
from msgen.laws.results import Balance, Law, Laws, Verification
from msgen.report.bracket import Description
from msgen.schemes.advice import Advice
from msgen.symbolic.structure import Structure
from msgen.symbolic.translate import constraints, equations, first_order_action, gradient, hessian, to_user

FORMAT_VERSION = 1


def record(
    structure: Structure,
    solved: Eliminated | None,
    laws: Laws,
    mean_rates: Mapping[str, sp.Expr | str],
    proofs: Verification,
    advice: Advice | None,
    bracket: Description | None,
) -> dict:
    """Return the report as dictionaries and lists. A mean rate that cannot be given is None."""
    by_part = {
        "K": [[to_user(structure, matrix) for matrix in part.K] for part in structure.action_parts],
        "H": [to_user(structure, part.H) for part in structure.action_parts],
        "grad_H": [list(gradient(structure, part)) for part in structure.action_parts],
        "hess_H": [hessian(structure, part) for part in structure.action_parts],
    }
    plain = [noise for noise in structure.action_noises if noise.filter is None]
    modes = {n.differential: to_user(structure, sp.Tuple(*n.modes)) for n in plain if n.modes}
    checks = {c.name: {"ok": c.ok, "statement": c.statement, "residual": c.residual} for c in proofs}
    modes |= {noise.differential: "white" for noise in plain if noise.white}
    found = structure.origin.found
    return _plain(
        {
            "format_version": FORMAT_VERSION,
            "name": structure.name,
            "action": structure.origin.action,
            "forces": bracket.forces if bracket else dict(structure.origin.forces),
            "given": found and {"equations": found.equations, "ito": found.ito},
            **({"bracket": vars(bracket)} if bracket else {}),
            "fields": structure.z,
            "coords": structure.coords,
            "noises": [noise.differential for noise in structure.action_noises],
            "modes": modes,
            "parameters": {p.name: float(p.default) for p in structure.parameters if not p.of_grid},
            "lift": {f.user: f.definition for f in structure.fields if f.definition is not None},
            "dropped_imaginary_part": structure.origin.dropped,
            "first_order_action": first_order_action(structure),
            "M": to_user(structure, structure.M),
            **{name: values[0] for name, values in by_part.items()},
            **{f"{name}_tilde": values[1:] for name, values in by_part.items()},
            "equations": equations(structure),
            "constraints": constraints(structure),
            "eliminated": solved and vars(solved),
            "laws": {name: _law(law) for name, law in laws.items()},
            "destroyed": {name: _law(law) for name, law in laws.destroyed.items()},
            "mean_rates": {name: None if isinstance(r, str) else r for name, r in mean_rates.items()},
            "proofs": checks,
            "advice": advice and {"time": repr(advice.time), "order": advice.order, "text": advice.lines()},
            "ok": proofs.ok,
        }
    )


def _law(law: Law) -> dict[str, Any]:
    return {name: value for name, value in vars(law).items() if not name.startswith("_")}


def _plain(value: Any) -> Any:
    if isinstance(value, Balance):
        return _plain(vars(value))
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, sp.MatrixBase):
        return _plain(value.tolist())
    if isinstance(value, list | tuple | sp.Tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, sp.Basic) else value
