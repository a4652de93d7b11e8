"""The errors and the warnings that msgen raises on purpose. Anything else is a bug in msgen."""

import inspect
import re
import warnings
from collections.abc import Iterable, Mapping
from itertools import chain, repeat
from typing import Any

_FIGURE = r"\b\d+(?:\.\d+)?(?:e[-+]\d+)?"
_SHORTER_STEP = re.compile(rf"Use dt below ({_FIGURE})")


class MsgenError(Exception):
    """The base of msgen's errors. The message names the cause and the remedy.

    Example:
        >>> try:
        ...     msgen.load("no_such_model")
        ... except msgen.MsgenError as error:
        ...     print(type(error).__name__)
        InputError
    """


class InputError(MsgenError, ValueError):
    """A model, scheme, problem, file or argument cannot be used. The command line exits with 2.

    Example:
        >>> msgen.Gauss(0)
        Traceback (most recent call last):
        msgen.errors.InputError: Gauss(s) needs a whole number of stages, 1 or more, but got 0.
    """


class RunError(MsgenError, RuntimeError):
    """A computation started and could not finish. The command line exits with 1.

    Example:
        >>> solver = msgen.generate(msgen.load("nls_transport").model)
        >>> problem = msgen.Problem({x: (-20, 20)}, 200, {"p": sp.sech(x), "q": 0}, t_end=1, dt=0.02)
        >>> try:
        ...     result = solver.run(problem, seed=0, out="run.nc")
        ... except msgen.RunError as error:  # the disk has filled
        ...     result = error.result
    """


class MsgenWarning(UserWarning):
    """The base of msgen's warnings: a result was computed, but there is a reason to distrust it.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", msgen.MsgenWarning)  # stop at any doubt
    """


class ModelWarning(MsgenWarning):
    """The model as it was typed may not be the one that was meant.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", msgen.ModelWarning)
        >>> u, v = msgen.fields("u v")
        >>> msgen.Model((u.diff(t) ** 2 - u.diff(x) ** 2) * dt, [u, v])
        Traceback (most recent call last):
        msgen.errors.ModelWarning: ...
    """


class ProofWarning(MsgenWarning):
    """A search for laws, or a certificate, leaves something out.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", msgen.ProofWarning)  # accept no incomplete certificate
        >>> msgen.load("nls_transport").model.verify(certificate="check.py").ok
        True
    """


class DataWarning(MsgenWarning):
    """Initial data, boundary conditions, parameters or a table do not fit the model or each other.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", msgen.DataWarning)
        >>> msgen.tabulated({x: [0, 0.1, 0.2, 5, 10]}, [0, 1, 0, 0, 0])
        Traceback (most recent call last):
        msgen.errors.DataWarning: ...
    """


class GridWarning(MsgenWarning):
    """The grid does not resolve the data, a coefficient, a noise or the solution.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", msgen.GridWarning)
        >>> solver = msgen.generate(msgen.load("nls_transport").model)
        >>> solver.run(msgen.Problem({x: (-20, 20)}, 20, {"p": sp.sech(x), "q": 0}, 1, 0.02), seed=0)
        Traceback (most recent call last):
        msgen.errors.GridWarning: ...
    """


class StepWarning(MsgenWarning):
    """The time step is too long for a coefficient, a loss or a resonance.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", msgen.StepWarning)
        >>> solver = msgen.generate(msgen.load("nls_transport").model)
        >>> ends = msgen.Dirichlet({"p": sp.sin(200 * t) / 10**4, "q": 0})
        >>> problem = msgen.Problem({x: (-20, 20)}, 200, {"p": sp.sech(x), "q": 0}, 1, 0.1, ends)
        >>> solver.run(problem, seed=0)
        Traceback (most recent call last):
        msgen.errors.StepWarning: ...
    """


class NoiseWarning(MsgenWarning):
    """The run's statistics are not those of the model: it lacks variance, or it repeats random numbers.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", msgen.NoiseWarning)
        >>> solver = msgen.generate(msgen.load("nls_transport").model)
        >>> problem = msgen.Problem({x: (-20, 20)}, 200, {"p": sp.sech(x), "q": 0}, t_end=1, dt=0.02)
        >>> end = solver.run(problem, seed=0).isel(time=-1)
        >>> again = msgen.Problem({x: (-20, 20)}, 200, {"p": end["p"], "q": end["q"]}, 1, 0.02)
        >>> solver.run(again, seed=0)
        Traceback (most recent call last):
        msgen.errors.NoiseWarning: ...
    """


class ConstraintWarning(MsgenWarning):
    """A constraint is broken, or has no solution, or has many.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", msgen.ConstraintWarning)  # stop if a constraint is broken
    """


class ConservationWarning(MsgenWarning):
    """An integral that the equations conserve has changed in the run.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", msgen.ConservationWarning)
        >>> solver = msgen.generate(msgen.load("nls_transport").model)
        >>> problem = msgen.Problem({x: (-20, 20)}, 400, {"p": 2 * sp.sech(x), "q": 0}, t_end=0.4, dt=0.2)
        >>> solver.run(problem, seed=0)
        Traceback (most recent call last):
        msgen.errors.ConservationWarning: ...
    """


class FailureWarning(MsgenWarning):
    """Members have failed, or a saved quantity is not finite.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", msgen.FailureWarning)
        >>> solver = msgen.generate(msgen.load("nls_transport").model)
        >>> problem = msgen.Problem({x: (-20, 20)}, 200, {"p": sp.sech(x), "q": 0}, t_end=1, dt=0.02)
        >>> solver.run(problem, seed=0, observables={"root": sp.sqrt(x)})
        Traceback (most recent call last):
        msgen.errors.FailureWarning: ...
    """


class SpeedWarning(MsgenWarning):
    """The results are sound, but they take longer than they need to.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("ignore", msgen.SpeedWarning)  # the results are sound
    """


class Notice(str):
    """The text of a warning that has not been given yet, together with its class.

    A run gathers its warnings from threads, workers and checkpoints, and gives each one once. A notice is a
    string, so that it can be compared, sorted and stored as its text.
    """

    category: type[MsgenWarning]

    def __new__(cls, category: type[MsgenWarning], text: str) -> "Notice":
        notice = super().__new__(cls, text)
        notice.category = category
        return notice

    def __reduce__(self) -> tuple[type["Notice"], tuple[type[MsgenWarning], str]]:
        return Notice, (self.category, str(self))


def category_of(message: str) -> type[MsgenWarning]:
    """Return the class of a notice. A plain text, as early releases stored them, has the base class."""
    return message.category if isinstance(message, Notice) else MsgenWarning


def strictest(messages: Iterable[str]) -> frozenset[str]:
    """Return the messages, but of those that differ only in figures just the one with the shortest step.

    Each batch judges the step on its own members, and so says "Use dt below" with figures of its own.
    """
    kept = set()
    by_wording: dict[str, list[tuple[float, str]]] = {}
    for message in messages:
        remedy = _SHORTER_STEP.search(message)
        if remedy is None:
            kept.add(message)
        else:
            by_wording.setdefault(re.sub(_FIGURE, "", message), []).append((float(remedy[1]), message))
    return frozenset(kept | {min(alike)[1] for alike in by_wording.values()})


def class_names(messages: Iterable[str]) -> list[str]:
    """Return the name of each message's class, which is stored beside its text."""
    return [category_of(message).__name__ for message in messages]


def restored_notices(texts: Iterable[str], names: Iterable[str]) -> list[Notice]:
    """Return the notices that were stored as texts and `class_names`. Early releases stored no names."""
    classes = {category.__name__: category for category in MsgenWarning.__subclasses__()}
    padded_names = chain(names, repeat(""))
    return [
        Notice(classes.get(name, MsgenWarning), str(text))
        for text, name in zip(texts, padded_names, strict=False)
    ]


def notices_in(attrs: Mapping[str, Any]) -> list[Notice]:
    """Return the warnings that the attributes of a result record."""
    return restored_notices(attrs["warnings"].splitlines(), attrs.get("warning_classes", "").splitlines())


def warn(category: type[MsgenWarning], text: str) -> None:
    """Give a warning, attributed to the line of the user's program that called msgen."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("msgen.", "functools")):
        frame = frame.f_back
        level += 1
    warnings.warn(str(text), category, stacklevel=level)
