"""The schemes of one solver: the defaults, and which schemes go together."""

from msgen.errors import InputError
from msgen.schemes.analysis.equations import has_constant_K
from msgen.schemes.cells.nodal import obstacle
from msgen.schemes.fourier.scheme import Fourier
from msgen.schemes.no_space import NoSpace
from msgen.schemes.scheme import SpaceScheme, TimeScheme
from msgen.schemes.tableau import MAX_STAGES, Gauss, Tableau
from msgen.symbolic.structure import Structure


def default_space(structure: Structure, time: TimeScheme) -> SpaceScheme:
    """Return the midpoint rule, unless the multisymplectic form or the scheme in time needs Fourier()."""
    if not structure.coords:
        return NoSpace()
    if time.needs_fourier or structure.jet.dimension > 1 or structure.nonlocal_ or structure.uniform:
        return Fourier()
    found = structure.origin.found
    if found is not None and found.white and not structure.M.has(*structure.jet.x):
        return Fourier()  # cells give the shortest waves the wrong variance
    if obstacle(structure) and not structure.M.has(*structure.jet.x):
        return Fourier()
    if any(slope in structure.auxiliary for _, slope, _ in structure.potentials):
        return Fourier()  # as in BBM, whose equations on cells are singular for some counts
    if has_constant_K(structure) or structure.M.has(*structure.jet.x):
        return Gauss(1)
    return Fourier()


def without_space(space: SpaceScheme | None, time_is_given: bool) -> NoSpace:
    """Return what a model of t alone has for `space`. Any scheme will do, unless it is meant for time."""
    if isinstance(space, Tableau) and space != Gauss(1) and not time_is_given:
        raise InputError(
            f"{space!r} was given as the scheme in space, but this model's fields depend on t alone. Write "
            f"generate(model, time={space!r})."
        )
    return NoSpace()


def check_kinds(space: object, time: object, noise: object) -> None:
    """Refuse an argument of `generate` that is no scheme of its kind. `space` and `noise` may be None."""
    if not isinstance(space, SpaceScheme | None):
        raise InputError(f"`space` must be Gauss(s), Fourier() or a Tableau(a, b), but got {space!r}.")
    if not isinstance(time, TimeScheme):
        raise InputError(
            f"`time` must be Gauss(s), Split(), Exponential() or a Tableau(a, b), but got {time!r}."
        )
    if not isinstance(noise, Tableau | None):
        raise InputError(f"`noise` must be Gauss(s) or a Tableau(a, b), but got {noise!r}.")
    for argument, scheme in {"space": space, "time": time, "noise": noise}.items():
        if isinstance(scheme, Tableau) and scheme.stages > MAX_STAGES:
            raise InputError(
                f"`{argument}` has {scheme.stages} stages, and the limit is {MAX_STAGES}. Use fewer."
            )


def check_together(
    space: SpaceScheme, time: TimeScheme, noise: Tableau | None, allow_nonsymplectic: bool
) -> None:
    """Refuse schemes that do not go together. `noise` is None unless it differs from `time`."""
    space.check_in_space()
    if space.dealias and not time.takes_dealiasing:
        raise InputError(
            f"{time!r} cannot go with {space!r}: it solves the nonlinear part exactly at each point, and "
            "Galerkin's method couples the points. Use time=Gauss(r), or space=Fourier()."
        )
    time.check_in_time(noise)
    if time.needs_fourier and not space.is_fourier:
        raise InputError(
            f"{time!r} takes the linear flow mode by mode, which {space!r} in space does not allow. Use "
            "space=Fourier(), or Gauss(r) in time."
        )
    broken = broken_conditions(space, time, noise) if time.aims_at_symplecticity else []
    if broken and not allow_nonsymplectic:
        raise InputError(
            f"The scheme is not symplectic: it fails {' and '.join(broken)}. Use Gauss(s), or pass "
            "allow_nonsymplectic=True to run it without the discrete conservation laws."
        )


def broken_conditions(space: SpaceScheme, time: TimeScheme, noise: Tableau | None) -> list[str]:
    """Return the paper's conditions for symplecticity, (3.5) and (3.6), that the schemes fail."""
    return space.broken_in_space() + time.broken_in_time(noise)
