"""What each argument of a user's Python function receives.

One rule serves initial data, exact solutions, boundary values and spectra:

1. An argument that is named like a variable, such as x, receives that variable.
2. Any other argument that has a default keeps it, and so does whatever a `partial` has bound.
3. An argument that is named like a constant, such as a parameter, receives that constant.
4. The remaining arguments, and `*args`, stand for the remaining variables in their order.

The functions of NumPy, SciPy, SymPy and `math` were not written with the model's names in mind, so all their
arguments fall under the last point.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from inspect import Parameter, signature
from keyword import iskeyword
from numbers import Number
from typing import Any

import numpy as np
import sympy as sp

from msgen.errors import InputError

RNG = "rng"
ONE_LIBRARY = (
    "Pass no SymPy value into a function of NumPy, and take each symbol that it needs as an argument of "
    "that name."
)
_LIBRARIES = ("numpy", "scipy", "sympy", "mpmath", "math", "cmath", "builtins")
_ANY_NUMBER = Parameter("args", Parameter.VAR_POSITIONAL)


@dataclass(frozen=True)
class Offer:
    """What a function can receive in one role, by name."""

    variables: Sequence[str]  # what it is a function of, in order
    constants: Mapping[str, Any] = field(default_factory=dict)  # with their values, or None where those vary
    parameters: Sequence[str] = ()  # those of the constants that are parameters
    by_position: bool = True  # whether the order of the variables is plain enough to go without their names
    random: bool = False  # whether it may take a generator
    always_variable: bool = False  # whether a sole argument is the sole variable, whatever its name


@dataclass(frozen=True)
class _Default:
    """The default of an argument that stands before one which is given."""

    value: Any


@dataclass(frozen=True, eq=False)
class Call:
    """A function, with the name of what each of its arguments receives."""

    function: Callable[..., Any]
    positional: tuple[str | _Default, ...]
    keywords: tuple[str, ...]
    doubts: tuple[str, ...]  # where the function may have been meant otherwise

    @property
    def names(self) -> list[str]:
        """The names of all that the function receives."""
        return [name for name in (*self.positional, *self.keywords) if isinstance(name, str)]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        arguments = [values[slot] if isinstance(slot, str) else slot.value for slot in self.positional]
        return self.function(*arguments, **{name: values[name] for name in self.keywords})

    def of(self, variables: Sequence[str], constants: Mapping[str, Any]) -> Callable[..., Any]:
        """Return the function of these variables, in this order, that remains at these constants."""
        return partial(self._at, variables, constants)

    def _at(self, variables: Sequence[str], constants: Mapping[str, Any], *values: Any) -> Any:
        return self({**constants, **dict(zip(variables, values, strict=True))})

    def on_symbols(self) -> Any:
        """Return the function's value at real symbols that have the names of what it receives."""
        return self({name: sp.Symbol(name, real=True) for name in self.names})


def is_function(value: Any) -> bool:
    """Return whether a value is a Python function or a SymPy Lambda. Other expressions are not."""
    return isinstance(value, sp.Lambda) or (callable(value) and not isinstance(value, sp.Basic))


def argument_names(value: Any) -> list[str]:
    """Return the names of the arguments that a function must be given. Anything else has none."""
    return [argument.name for argument in _arguments(value) if _is_required(argument)]


def takes_rng(value: Any) -> bool:
    return not isinstance(value, sp.Basic) and any(argument.name == RNG for argument in _arguments(value))


def match_arguments(what: str, function: Any, offer: Offer) -> Call:
    """Apply the rule of this module. If it leaves an argument open, the error starts with `what`."""
    arguments = _arguments(function)
    if offer.by_position and _is_from_a_library(function):
        arguments = [argument.replace(name=f"_{argument.name}") for argument in arguments]
    received = _by_name(function, arguments, offer)
    doubts = list(_ignored_constants(what, function, arguments, offer))

    if offer.by_position and _could_be_the_variables(arguments, received, offer):
        doubts.append(_misleading_name(what, received, offer))
        received = {}
    open_arguments = [a for a in arguments if _is_required(a) and a.name not in received]
    takes_any_number = any(argument.kind == Parameter.VAR_POSITIONAL for argument in arguments)
    remaining = [name for name in offer.variables if name not in received.values()]
    _check_open_arguments(what, open_arguments, remaining, takes_any_number, offer)

    if open_arguments and any(name != RNG and name not in offer.parameters for name in received):
        doubts.append(
            f"{what} takes {open_arguments[0].name}, which is no parameter, so it receives {remaining[0]}. "
            f"If that is meant, call it {remaining[0]}. Otherwise give it a value in the problem's "
            "parameters."
        )
    received |= {argument.name: name for argument, name in zip(open_arguments, remaining, strict=False)}
    extra = remaining[len(open_arguments) :] if takes_any_number and offer.by_position else []
    positional = _positional(arguments, received, extra)
    keywords = [a.name for a in arguments if a.kind == Parameter.KEYWORD_ONLY and a.name in received]
    if open_arguments or extra:
        _check_order(what, [slot for slot in positional if slot in offer.variables], offer)
    if arguments and not (positional or keywords):
        raise InputError(f"{what} is a function that names none of its variables. {_usage(offer)}")
    return Call(function, tuple(positional), tuple(keywords), tuple(doubts))


def _arguments(value: Any) -> list[Parameter]:
    """Return a function's arguments. Of a library's function, only those that it needs."""
    if not is_function(value):
        return []
    if isinstance(value, sp.Lambda):
        names = [symbol.name for symbol in value.variables]
        return [_named(name, place) for place, name in enumerate(names)]
    value = _without_vectorize(value)
    inner = _without_partial(value)
    if isinstance(inner, np.ufunc):  # its further arguments are arrays that it would overwrite
        count = inner.nin - len(value.args if isinstance(value, partial) else ())
        return [_named("x" if inner.nin == 1 else f"x{place + 1}", place) for place in range(count)]
    try:
        arguments = list(signature(value).parameters.values())
    except (TypeError, ValueError):
        return [_ANY_NUMBER]
    if _is_from_a_library(value):
        return [argument for argument in arguments if _is_required(argument)] or [_ANY_NUMBER]
    return arguments


def _named(name: str, place: int) -> Parameter:
    """A symbol may have a name that no Python argument can have."""
    usable = name.isidentifier() and not iskeyword(name)
    return Parameter(name if usable else f"_{place}", Parameter.POSITIONAL_ONLY)


def _without_vectorize(function: Any) -> Any:
    """Return a function with the same arguments. `numpy.vectorize` hides their names."""
    if isinstance(function, partial):
        return partial(_without_vectorize(function.func), *function.args, **function.keywords)
    return function.pyfunc if isinstance(function, np.vectorize) else function


def _without_partial(function: Any) -> Any:
    while isinstance(function, partial):
        function = function.func
    return function


def _is_from_a_library(function: Any) -> bool:
    inner = _without_partial(_without_vectorize(function))
    if isinstance(inner, sp.Lambda):
        return False
    module = getattr(inner, "__module__", None) or ""
    return isinstance(inner, np.ufunc) or module.partition(".")[0] in _LIBRARIES


def _is_required(argument: Parameter) -> bool:
    is_starred = argument.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
    return argument.default is Parameter.empty and not is_starred


def _is_positional(argument: Parameter) -> bool:
    return argument.kind in (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


def _unbound(function: Any, arguments: Sequence[Parameter]) -> list[Parameter]:
    """Return the single arguments to which no `partial` has given a value."""
    bound = function.keywords if isinstance(function, partial) else {}
    single = [a for a in arguments if _is_positional(a) or a.kind == Parameter.KEYWORD_ONLY]
    return [argument for argument in single if argument.name not in bound or argument.name == RNG]


def _by_name(function: Any, arguments: Sequence[Parameter], offer: Offer) -> dict[str, str]:
    """Return, for each argument that its name settles, the name of what it receives."""
    return {
        argument.name: argument.name
        for argument in _unbound(function, arguments)
        if argument.name in offer.variables
        or (argument.name == RNG and offer.random)
        or (argument.name in offer.constants and _is_required(argument))
    }


def _ignored_constants(
    what: str, function: Any, arguments: Sequence[Parameter], offer: Offer
) -> Iterator[str]:
    """Yield a doubt for each argument whose default is not the value of the constant of its name."""
    for argument in _unbound(function, arguments):
        name = argument.name
        if name in offer.variables or name not in offer.constants or not isinstance(argument.default, Number):
            continue
        value = offer.constants[name]
        if value is None or not np.allclose(
            value, np.array(argument.default, dtype=complex), rtol=1e-12, atol=0
        ):
            yield (
                f"{what} keeps its own default {name} = {argument.default}, which is not the problem's "
                f"{name}. To receive that, leave the default out. To keep its own, rename the argument."
            )


def _could_be_the_variables(
    arguments: Sequence[Parameter], received: Mapping[str, str], offer: Offer
) -> bool:
    """Return whether all arguments are named like constants, yet are just as many as the variables."""
    needed = [argument for argument in arguments if _is_required(argument)]
    return (
        len(needed) == len(received) == len(offer.variables)
        and all(_is_positional(argument) and argument.name in received for argument in needed)
        and not any(argument.kind == Parameter.VAR_POSITIONAL for argument in arguments)
        and not any(name in offer.variables or name == RNG for name in received)
    )


def _misleading_name(what: str, received: Mapping[str, str], offer: Offer) -> str:
    """Return the doubt about such a function. If its role does not settle the matter, refuse it."""
    names = ", ".join(received)
    variables = ", ".join(offer.variables)
    remedy = f"Write `lambda {variables}: ...` or `lambda {variables}, {names}: ...`."
    if not offer.always_variable:
        raise InputError(
            f"{what} takes {names}, which may mean the problem's {names}, or {variables}. {remedy}"
        )
    return f"{what} is a function of {variables}, so its argument {names} receives {variables}. {remedy}"


def _check_open_arguments(
    what: str, arguments: Sequence[Parameter], remaining: Sequence[str], takes_any_number: bool, offer: Offer
) -> None:
    """Refuse arguments that no name settles, unless they match the remaining variables one to one."""
    for argument in arguments:
        if not (offer.by_position and _is_positional(argument)):
            raise InputError(f"{what} names the symbol {argument.name}, which has no value. {_usage(offer)}")
    if len(arguments) > len(remaining) or (0 < len(arguments) < len(remaining) and not takes_any_number):
        count = len(offer.variables)
        names = ", ".join(argument.name.lstrip("_") for argument in arguments)
        raise InputError(
            f"{what} must be a function of {count} {'coordinate' if count == 1 else 'coordinates'}, and it "
            f"is not clear what it should receive as {names}. {_usage(offer)}"
        )


def _check_order(what: str, order: Sequence[Any], offer: Offer) -> None:
    """Refuse `lambda y, r`, in which y is the first variable by its place and the second by its name."""
    if list(order) != [name for name in offer.variables if name in order]:
        raise InputError(
            f"{what} names some variables out of their order, and others not at all. {_usage(offer)}"
        )


def _positional(
    arguments: Sequence[Parameter], received: Mapping[str, str], extra: Sequence[str]
) -> list[str | _Default]:
    slots: list[str | _Default] = [
        received[argument.name] if argument.name in received else _Default(argument.default)
        for argument in filter(_is_positional, arguments)
    ]
    slots += extra
    while slots and isinstance(slots[-1], _Default):
        slots.pop()
    return slots


def _usage(offer: Offer) -> str:
    text = f"Name its arguments, as in `lambda {', '.join(offer.variables)}: ...`."
    if offer.constants:
        text += f" It may also take {', '.join(offer.constants)}, and any name in the problem's parameters."
    return text
