"""What the proofs return. These classes and their attributes without an underscore are public."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import sympy as sp

from msgen.laws.display.document import Block, Label, Line, Printable
from msgen.symbolic.structure import Structure


@dataclass(frozen=True)
class Balance:
    """d(density) + ∂ᵢ(flux[i] dt + Σₖ flux_tilde[k][i] ∘ dWₖ) = source dt + Σₖ source_tilde[k] ∘ dWₖ.

    The fluxes are None if Fourier multipliers leave none. The equation then holds for the integrals.
    """

    flux: tuple[sp.Expr, ...] | None
    flux_tilde: tuple[tuple[sp.Expr, ...], ...] | None
    source: sp.Expr
    source_tilde: tuple[sp.Expr, ...]
    equation: sp.Eq


@dataclass(frozen=True, repr=False)
class Law(Printable):
    """The verdict on  d(density) + ∂ᵢ(flux[i] dt + Σₖ flux_tilde[k][i] ∘ dWₖ) = 0.  Truthy only if proved.

    status: "proved", "refuted" or "undecided".
    flux, flux_tilde: None unless it is proved, and local.
    in_total: whether it is proved for the integral alone, since nonlocal operators leave no flux.
    caveat: why the integral of a proved law may change on a periodic domain all the same, in words.
    balance: for a model with forces, the law with its sources, if it is not proved without them.
    obstruction: what is left of d(density) apart from divergences, written with dt and dW. 0 if it is proved.
    destroyed_by: the names of the noises that are proved to break it.
    reason: why it is not proved, in words.
    """

    _structure: Structure = field(compare=False)
    status: str
    density: sp.Expr | None
    reason: str = ""
    obstruction: sp.Expr = sp.S.Zero
    destroyed_by: tuple[str, ...] = ()
    flux: tuple[sp.Expr, ...] | None = None
    flux_tilde: tuple[tuple[sp.Expr, ...], ...] | None = None
    in_total: bool = False
    caveat: str = ""
    balance: Balance | None = None
    _statement: sp.Eq | None = field(default=None, compare=False)

    def __bool__(self) -> bool:
        return self.status == "proved"

    def _blocks(self, name: str = "") -> list[Block]:
        noises = ", ".join(self.destroyed_by)
        verdict = f"destroyed by {noises}" if name and noises else self.status
        if self.in_total:
            verdict += " in total"
        blocks: list[Block] = [Line(f"{name}: {verdict}" if name else verdict.capitalize(), bold=True)]
        if self.density is not None:
            blocks.append(Line("density: ", self.density, depth=1))
        if self._statement is not None:
            blocks.append(Line(self._statement, depth=1))
        if self.balance is not None:
            blocks.append(Line("balance: ", self.balance.equation, depth=1))
        elif self.obstruction != 0:
            blocks.append(Line("obstruction: ", self.obstruction, depth=1))
        return blocks + [Line(words, depth=1) for words in (self.reason, self.caveat) if words]


class Laws(Printable, dict[str, Law]):
    """The proved laws by name. `destroyed` holds those that a noise or a force breaks, and the undecided."""

    def __init__(self, structure: Structure, verdicts: Mapping[str, Law], note: str = "") -> None:
        super().__init__((name, law) for name, law in verdicts.items() if law)
        self.destroyed = {name: law for name, law in verdicts.items() if not law}
        self._structure = structure
        self._note = note  # what the search left out

    def __missing__(self, name: str) -> Law:
        if name in self.destroyed:
            raise KeyError(f"The law {name!r} is not proved to hold. See .destroyed[{name!r}].")
        raise KeyError(f"There is no law {name!r}. The laws are {', '.join(self) or 'none'}.")

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [] if self else [Line("The search found no law that holds.")]
        for name, law in (self | self.destroyed).items():
            blocks += law._blocks(name)
        if self._note:
            blocks.append(Line(self._note))
        return blocks


@dataclass(frozen=True, repr=False)
class Check(Printable):
    """One claim about a model.

    statement: the claim as text, in the user's symbols.
    equation: the same as a SymPy equation, for a law. None for a claim about the matrices or the lift.
    residual: 0 if the claim holds. Otherwise what is left, or a column of such expressions.
    """

    name: str
    statement: str
    equation: sp.Eq | None
    residual: sp.Expr
    _lines: tuple[tuple[str | Label | sp.Basic, ...], ...] = field(compare=False)
    _structure: Structure = field(compare=False)

    @property
    def ok(self) -> bool:
        return self.residual == 0

    def __bool__(self) -> bool:
        return self.ok

    def _blocks(self) -> list[Block]:
        title = Line(f"{self.name}: {'proved' if self.ok else 'FAILED'}", bold=True)
        return [title, *(Line(*pieces, depth=1) for pieces in self._lines)]


@dataclass(frozen=True, repr=False)
class Verification(Printable):
    """The checks of a model, in order or by name: `report["2-form law"].residual`."""

    checks: tuple[Check, ...]
    _structure: Structure = field(compare=False)

    @property
    def ok(self) -> bool:
        return all(self.checks)

    def __bool__(self) -> bool:
        return self.ok

    def __iter__(self) -> Iterator[Check]:
        return iter(self.checks)

    def __len__(self) -> int:
        return len(self.checks)

    def __contains__(self, name: object) -> bool:
        return any(check.name == name for check in self.checks)

    def __getitem__(self, name: str) -> Check:
        checks = {check.name: check for check in self.checks}
        if name not in checks:
            raise KeyError(f"There is no check {name!r}. The checks are {', '.join(checks)}.")
        return checks[name]

    def _blocks(self) -> list[Block]:
        failed = ", ".join(check.name for check in self.checks if not check)
        verdict = f"Not verified. Failed: {failed}." if failed else f"All {len(self.checks)} checks hold."
        return [*(block for check in self.checks for block in check._blocks()), Line(verdict)]
