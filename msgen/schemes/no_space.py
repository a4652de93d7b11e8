"""What stands for the scheme in space when a model's fields depend on t alone."""

from dataclasses import dataclass

from msgen.schemes.scheme import SpaceScheme


@dataclass(frozen=True, repr=False)
class NoSpace(SpaceScheme):
    """A user leaves `space` out for it.

    It counts as a Fourier grid with no directions, which has one point and one mode. So it steps the user's
    own fields, and every scheme in time can go with it.
    """

    is_fourier = True

    def __repr__(self) -> str:
        return "None"
