"""The schemes on offer. The command line, the advice and `solve` know them from this table alone."""

import re
from typing import Any

from msgen.schemes.exponential.scheme import Exponential
from msgen.schemes.fourier.scheme import Fourier
from msgen.schemes.scheme import NoiseKind, SpaceScheme, TimeScheme
from msgen.schemes.split.scheme import Split
from msgen.schemes.tableau import Gauss
from msgen.symbolic.structure import Structure

IN_TIME: tuple[TimeScheme, ...] = (Split(), Gauss(2), Gauss(3), Gauss(4), Exponential())
IN_SPACE: tuple[SpaceScheme, ...] = (Fourier(), Gauss(3), Gauss(1), Gauss(2))

_SHORT = re.compile(r"([a-z]+)(\d{0,6})")  # gauss2
_TYPED = re.compile(r"([a-z]+)\((\d{0,6}),? ?(?:(area|dealias)=true)?\)")  # Gauss(2, area=True)
_RECORDED = re.compile(r"(?:space=(\w+\([^()]*\)), )?time=(\w+\([^()]*\))")


def offered_in_time(structure: Structure, noise: NoiseKind) -> list[TimeScheme]:
    """Return the schemes in time that take a model, with areas where those lower the error."""
    schemes = [scheme for scheme in IN_TIME if scheme.refusal(structure) is None]
    if noise is not NoiseKind.COMMUTATIVE:
        return schemes
    return [scheme.with_area(True) or scheme for scheme in schemes]


def names(table: tuple[Any, ...]) -> str:
    """Return how the command line names the schemes of a table, as in "gauss1, gauss2, ... or fourier"."""
    others = dict.fromkeys(_name(scheme) for scheme in table if not isinstance(scheme, Gauss))
    *first, last = ["gauss1, gauss2, ...", *others]
    return f"{', '.join(first)} or {last}"


def named(text: str, table: tuple[Any, ...]) -> Any:
    """Return the scheme called gauss2 or Gauss(2, area=True), or None if the table has no such kind."""
    kinds = {_name(scheme): type(scheme) for scheme in table}
    match = _SHORT.fullmatch(text.lower()) or _TYPED.fullmatch(text.lower())
    if match is None or match[1] not in kinds:
        return None
    name, stages, *options = match.groups()
    if bool(stages) != (kinds[name] is Gauss):
        return None
    arguments = [int(stages)] if stages else []
    try:
        return kinds[name](*arguments, **{option: True for option in options if option})
    except TypeError:  # it has no such option
        return None


def recorded(text: str) -> tuple[SpaceScheme | None, TimeScheme] | None:
    """Return the schemes that a result's attribute `scheme` names, or None if a tableau is the user's own."""
    match = _RECORDED.fullmatch(text)
    if match is None:
        return None
    space = named(match[1], IN_SPACE) if match[1] else None
    time = named(match[2], IN_TIME)
    return None if time is None or (match[1] and space is None) else (space, time)


def short_name(scheme: object) -> str:
    """Return how the command line names a scheme, apart from its options."""
    return f"{_name(scheme)}{scheme.stages}" if isinstance(scheme, Gauss) else _name(scheme)


def _name(scheme: object) -> str:
    return type(scheme).__name__.lower()
