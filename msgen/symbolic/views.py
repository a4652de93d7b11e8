"""The views of a noise: the ways in which one set of Brownian motions enters the equations.

A noise Σₖ σₖ(x) dWₖ may stand as itself, by the components of vector modes, behind a multiplier, and by the
slopes of any of these. Each is a *view* Σₖ τₖ(x) dWₖ, with other profiles τₖ and the same Wₖ. A derivation
or a step treats each view as a noise of its own. Only what sums over the Wₖ has to join them again: Itô's
correction, the laws, the brackets, and the drawing of the paths.

A slope has two spellings, which differ on a grid. As a view it is exact, and is summed once in a step. In a
flux Dᵢ(f dW) it is the grid's derivative, so that the term has no integral to round-off.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import combinations

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.calculus import fields_in, places, total_derivative
from msgen.algebra.chain import may_jump
from msgen.algebra.jet import Jet
from msgen.algebra.modes import (
    ROUND_OFF_OF_DATA,
    axes_of_directions,
    data_of,
    is_solenoidal,
)
from msgen.algebra.polynomial import ZERO, Poly
from msgen.algebra.slopes import Modes, slopes_of_modes
from msgen.algebra.solenoidal import unknown_function
from msgen.algebra.tables import Tabulated
from msgen.algebra.zero import vanishes
from msgen.errors import DataWarning, InputError, warn
from msgen.symbolic.limits import check_noises
from msgen.symbolic.notation import Increment, dt
from msgen.symbolic.structure import Directions, Noise, Part
from msgen.symbolic.vocabulary import Vocabulary, distinct

_NEARLY_SOLENOIDAL = 0.05  # a smaller relative divergence of data is taken for an error of their making


def noises_among(increments: Iterable[Increment]) -> tuple[Increment, ...]:
    """Return the views without slopes that the increments need, with all components of a vector.

    The independent noises come first, in natural order of name: W2 before W10.
    """
    views = {increment.noise for increment in increments} - {dt}
    independent = {view.first_view for view in views}
    check_noises(len(independent))
    views |= {component for noise in independent for component in noise.components}
    names = [noise.stem for noise in independent]
    names += [view.name for view in views if view.component is not None and view.filter is None]
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise InputError(f"Two noises with different modes are both named {repeated[0][1:]}. Rename one.")
    return (*sorted(independent, key=_natural_order), *sorted(views - independent, key=_natural_order))


def slopes_among(increments: Iterable[Increment]) -> tuple[Increment, ...]:
    """Return those of the increments that are slopes, in a fixed order."""
    return tuple(sorted({increment for increment in increments if increment.slopes}, key=_natural_order))


def _natural_order(noise: Increment) -> tuple[list[int | str], str, str]:
    pieces = re.split(r"(\d+)", noise.stem)
    return [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)], noise.name, str(noise.filter)


def directions_of(slope: Increment, vocabulary: Vocabulary) -> list[int]:
    names = [x.name for x in vocabulary.coords]
    others = [name for name in slope.slopes if name not in names]
    if others:
        raise InputError(f"{slope.noise} is differentiated by {others[0]}, which is no coordinate of space.")
    return sorted(names.index(name) for name in slope.slopes)


def read_modes(noise: Increment, vocabulary: Vocabulary) -> Modes | None:
    """Return the modes of a view without its slopes and its filter, in our symbols.

    None stands for a noise without modes, and the empty tuple for white noise.
    """
    if not noise.modes:
        return () if noise.white else None
    names = frozenset((symbol, _our_symbol(symbol, noise, vocabulary)) for symbol in noise.axes)
    return _read_modes(noise.noise.unfiltered, names)


def _our_symbol(symbol: sp.Symbol, noise: Increment, vocabulary: Vocabulary) -> sp.Symbol:
    coordinates = [x.name for x in vocabulary.coords]
    if data_of(noise.own_modes[:1]) is not None and symbol.name not in coordinates:
        raise InputError(
            f"The modes of {noise.stem[1:]} have the dimension {symbol.name!r}, but the fields' coordinates "
            f"are {', '.join(coordinates) or 'none'}. Rename it to one of those, or select one entry of it."
        )
    return symbol if isinstance(symbol, Increment) else vocabulary.symbol(symbol)


@lru_cache(maxsize=64)
def _read_modes(noise: Increment, names: frozenset[tuple[sp.Symbol, sp.Symbol]]) -> Modes:
    """There may be thousands, so they are only renamed, and nothing is derived from them one by one."""
    forbidden = (Jet(0, 0).t, AppliedUndef, Increment, sp.I, sp.nan, sp.zoo, sp.oo, -sp.oo)
    modes = _renamed(sp.Tuple(*noise.own_modes), dict(names))
    if modes.has(*forbidden):
        index = next(k for k, mode in enumerate(modes) if mode.has(*forbidden))
        raise InputError(
            f"The mode {noise.own_modes[index]} of {noise} must be a finite real function of space and the "
            f"parameters. A factor that holds time or a field goes in the action, beside {noise}."
        )
    return tuple(modes.doit() if modes.has(sp.Derivative) else modes)


def _renamed(e: sp.Basic, names: dict[sp.Symbol, sp.Symbol]) -> sp.Basic:
    """Do as xreplace does, which would spend its time trying again to simplify each sine and cosine."""
    if not isinstance(e, sp.Tuple | sp.Add | sp.Mul | sp.sin | sp.cos | Tabulated):
        return e.xreplace(names)
    arguments = (_renamed(argument, names) for argument in e.args)
    scaled = e.is_Mul and len(e.args) == 2 and e.args[0].is_Number and e.args[1].is_Function
    return e.func(*arguments, evaluate=False) if e.is_Function or scaled else e.func(*arguments)


def read_filter(noise: Increment, vocabulary: Vocabulary) -> sp.Expr | None:
    """Return the symbol of the multiplier that a view stands behind, in our symbols."""
    if noise.filter is None:
        return None
    return noise.filter.xreplace({p.user: p.symbol for p in vocabulary.parameters})


def has_no_divergence(noise: Increment, vocabulary: Vocabulary) -> bool:
    """Tell whether the view is a bare component of vector modes that are all free of divergence."""
    if noise.filter is not None or len(noise.components) != vocabulary.jet.dimension:
        return False
    if noise.component is None or not any(map(noise.varies, vocabulary.coords)):
        return False
    return is_solenoidal(tuple(read_modes(component, vocabulary) or () for component in noise.components))


def warn_of_divergence(noises: Iterable[Noise], jet: Jet) -> None:
    """Warn of vector data that were most likely meant to be free of divergence, and are not quite."""
    for noise in noises:
        data = data_of(noise.modes or ())
        if data is None or not noise.is_vector or data.values.shape[1] != jet.dimension or jet.dimension < 2:
            continue
        size = data.divergence(axes_of_directions((noise.modes or ())[0], jet.dimension))
        if ROUND_OFF_OF_DATA < size < _NEARLY_SOLENOIDAL:
            warn(
                DataWarning,
                f"The modes of {noise.name} are nearly free of divergence, but it reaches {size:.1e} of "
                "their slopes. So no law that needs it to be zero is proved, and a run keeps such a law only "
                "roughly. For none at all, give the data of a stream function or a vector potential, and "
                "write its curl in the equations.",
            )


def rate_functions(noises: Sequence[Increment], vocabulary: Vocabulary) -> dict[Increment, sp.Expr]:
    """Return for each view without slopes the unknown function r(t, x) that stands for its dW/dt."""
    jet = vocabulary.jet
    rates = {}
    for k, noise in enumerate(noises):
        axes = [ours for ours, x in zip(jet.x, vocabulary.coords, strict=True) if noise.varies(x)]
        solenoidal = noise.components if has_no_divergence(noise, vocabulary) else ()
        components = [f"_r{noises.index(component)}" for component in solenoidal]
        rates[noise] = unknown_function(f"_r{k}", [jet.t, *axes], components)
    return rates


def rate_and_slopes(factor: sp.Expr, jet: Jet) -> tuple[sp.Expr, Directions]:
    """Return the rate of which a factor is a derivative, with its directions. Any other factor has none."""
    if not isinstance(factor, sp.Derivative):
        return factor, ()
    return factor.expr, tuple(sorted(map(jet.x.index, factor.variables)))


def as_noises(views: Sequence[Increment], parts: Sequence[Part], vocabulary: Vocabulary) -> tuple[Noise, ...]:
    """Return the views with their parts. They are those of `noises_among`, and then any slopes."""
    jet = vocabulary.jet
    labels = distinct(view.name[1:] for view in views)
    noises = []
    for view, label, part in zip(views, labels, parts, strict=True):
        directions = tuple(directions_of(view, vocabulary))
        modes = read_modes(view, vocabulary)
        noises.append(
            Noise(
                name=view.stem[1:],
                differential=view,
                part=part,
                modes=modes and slopes_of_modes(modes, directions),
                label=label,
                axes=tuple(ours for ours, x in zip(jet.x, vocabulary.coords, strict=True) if view.varies(x)),
                view_of=None if view == view.first_view else views.index(view.first_view),
                slopes=directions,
                filter=read_filter(view, vocabulary),
                solenoidal=has_no_divergence(view.noise, vocabulary),
            )
        )
    return tuple(noises)


def as_fluxes(coefficients: Mapping[Directions, Poly], jet: Jet) -> dict[Directions, Poly]:
    """Return the f_K for which Σ_J c_J D_J r = Σ_K D_K(f_K r), whatever the function r.

    By Leibniz's rule, c D_J r is the sum over the parts K of J of (−1)^|J − K| D_K(r D_{J−K} c).
    """
    fluxes: dict[Directions, Poly] = {}
    for J, c in coefficients.items():
        for count in range(len(J) + 1):
            for chosen in combinations(range(len(J)), count):
                K = tuple(J[place] for place in chosen)
                others = [i for place, i in enumerate(J) if place not in chosen]
                fluxes[K] = fluxes.get(K, ZERO) + total_derivative(c, jet, *others) * (-1) ** len(others)
    return {K: flux for K, flux in fluxes.items() if flux and not vanishes(flux)}


def belongs_in_fluxes(
    noise: Increment, coefficients: Mapping[Directions, Poly], vocabulary: Vocabulary
) -> bool:
    """Tell whether the terms Σ_J c_J D_J dW of one equation are to be spelled as fluxes.

    White noise and modes that jump have no slopes of their own. Otherwise a flux is taken if the terms are
    derivatives of functions of the fields times dW, as those of a conserved noise are.
    """
    sloped = [c for J, c in coefficients.items() if J and c]
    if not sloped:
        return False
    jet = vocabulary.jet
    if noise.white or _may_jump(read_modes(noise, vocabulary) or (), max(map(len, coefficients)), jet):
        return True
    fluxes = as_fluxes(coefficients, jet).values()
    return bool(fields_in(*sloped)) and not any(J for flux in fluxes for _, J in places(flux).values())


@lru_cache(maxsize=64)
def _may_jump(modes: Modes, order: int, jet: Jet) -> bool:
    """Tell whether the slopes of the modes up to some order may hold a δ."""
    whole = sp.Tuple(*modes)
    has_kinks = any(kink.has(*jet.x) for kink in whole.atoms(sp.Abs, sp.Max, sp.Min))
    return may_jump(whole, *jet.x) or (order > 1 and has_kinks)
