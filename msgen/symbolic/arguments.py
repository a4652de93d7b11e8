"""The arguments of Model, checked and turned into a Vocabulary."""

from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.jet import parameter_symbol
from msgen.algebra.means import VOLUME
from msgen.errors import InputError
from msgen.symbolic.grid_sums import GridSum, with_grid_sums
from msgen.symbolic.integrals import USER_VOLUME
from msgen.symbolic.limits import check_components
from msgen.symbolic.notation import Increment
from msgen.symbolic.structure import Field, Parameter
from msgen.symbolic.vocabulary import Vocabulary, distinct

# A positive parameter may be 0, which is how a term is switched off.
_ASSUMPTIONS = {"nonnegative": "positive", "nonpositive": "negative", "integer": "an integer"}


def as_expression(value: Any, what: str) -> sp.Expr:
    """Return a scalar SymPy expression. Text is never parsed, since that would run it."""
    try:
        expression = sp.sympify(value, strict=True)
    except sp.SympifyError:
        expression = None
    if isinstance(expression, sp.MatrixBase) and expression.shape == (1, 1):
        expression = expression[0]
    if not isinstance(expression, sp.Expr) or expression.is_Matrix:
        raise InputError(f"{what} must be one SymPy expression, but got {value!r}.")
    return expression


def differences(equations: Any) -> list[sp.Expr]:
    """Return whatever was given as `equations`, as expressions that equal zero."""
    if isinstance(equations, sp.Eq | sp.Expr) and not isinstance(equations, sp.MatrixBase):
        equations = [equations]
    if isinstance(equations, str | Mapping) or not isinstance(equations, Iterable | sp.MatrixBase):
        raise InputError(
            f"`equations` must be a list of Eq, or of expressions equal to zero, but got {equations!r}."
        )
    result = []
    for equation in equations:
        if isinstance(equation, bool) or equation is sp.true or equation is sp.false:
            if equation is sp.true:  # Eq(f, f), which says nothing
                continue
            raise InputError(
                f"An equation came as {equation}. Write it as Eq(left, right) or left - right, not with ==."
            )
        difference = equation.lhs - equation.rhs if isinstance(equation, sp.Eq) else equation
        entries = difference if isinstance(difference, sp.MatrixBase) else [difference]
        result += [as_expression(entry, "An equation") for entry in entries]
    return result


def declare(action: sp.Basic, fields: Any, parameters: Any) -> Vocabulary:
    unknowns = _unknowns(fields)
    arguments = max((unknown.args for unknown in unknowns), key=len)
    time, *coords = arguments
    declared = []
    size = 0
    for name, unknown in zip(distinct(u.name for u in unknowns), unknowns, strict=True):
        width = 2 if unknown.is_complex and not unknown.is_real else 1
        declared.append(Field(name, unknown, tuple(range(size, size + width))))
        size += width
    check_components(size)
    constants = _parameters(action, parameters, arguments)
    has_functions_of_time = any(unknown.args != arguments for unknown in unknowns)
    if coords and (has_functions_of_time or USER_VOLUME in action.free_symbols):
        constants = with_volume(constants)
    return Vocabulary(time, tuple(coords), tuple(declared), constants)


def with_volume(parameters: tuple[Parameter, ...]) -> tuple[Parameter, ...]:
    """Return the parameters with the volume of the box after them, unless they have it."""
    if any(parameter.symbol == VOLUME for parameter in parameters):
        return parameters
    (name,) = distinct(["volume"], (parameter.name for parameter in parameters))
    return (*parameters, Parameter(name, VOLUME, USER_VOLUME, sp.S.One, of_grid=True))


def whole_fields(fields: Any) -> Any:
    """Return the fields with ψ once in place of re(ψ) and im(ψ), which is how `Model.fields` lists it."""
    if not isinstance(fields, list | tuple) or not any(isinstance(f, sp.re | sp.im) for f in fields):
        return fields
    return list(dict.fromkeys(f.args[0] if isinstance(f, sp.re | sp.im) else f for f in fields))


def _unknowns(fields: Any) -> list[AppliedUndef]:
    if isinstance(fields, set | frozenset):
        raise InputError("`fields` is a set, which has no order to index the matrices by. Give a list.")
    listed = isinstance(fields, Iterable | sp.MatrixBase) and not isinstance(fields, str)
    unknowns = sp.flatten(fields) if listed else [fields]
    if not unknowns:
        raise InputError('`fields` is empty. List the unknowns, as made by msgen.fields("p q").')
    for index, unknown in enumerate(unknowns):
        if not isinstance(unknown, AppliedUndef):
            raise InputError(
                f'{unknown!r} is not a field. Make one with msgen.fields("u") or sympy.Function("u")(t, x).'
            )
        labels = [argument.name for argument in unknown.args if argument.is_Symbol]
        if len(set(labels)) < max(len(unknown.args), 1):
            raise InputError(f"The field {unknown} must depend on time and then on space, as u(t, x) does.")
        if len(labels) == 1 and labels[0] in ("x", "y", "z"):
            raise InputError(f"The field {unknown} must depend on time and then on space, as u(t, x) does.")
        if "t" in labels[1:]:
            raise InputError(
                f"The first argument of a field is time, but {unknown} has t later. Put t first."
            )
        if unknown in unknowns[:index]:
            raise InputError(f"The field {unknown} is listed twice. List it once.")
    widest = max(unknowns, key=lambda unknown: len(unknown.args))
    in_space = [argument.name for argument in widest.args]
    for unknown in unknowns:
        if [argument.name for argument in unknown.args] not in (in_space, in_space[:1]):
            raise InputError(
                f"{widest} and {unknown} have different arguments. Give all fields the same, or t alone."
            )
    return unknowns


def _parameters(action: sp.Basic, given: Any, coordinates: tuple[sp.Symbol, ...]) -> tuple[Parameter, ...]:
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(f"`parameters` must map symbols to values, as in {{kappa: -1}}, but got {given!r}.")
    given = {key: value for key, value in given.items() if key != USER_VOLUME}
    sums = [symbol for symbol in (*given, *action.free_symbols) if isinstance(symbol, GridSum)]
    given = {key: value for key, value in given.items() if not isinstance(key, GridSum)}
    symbols = [_named(action, key) if isinstance(key, str) else key for key in given]
    for index, symbol in enumerate(symbols):
        if not isinstance(symbol, sp.Symbol) or isinstance(symbol, Increment):
            raise InputError(f"The parameter {symbol!r} is not a plain symbol. Make it with sympy.Symbol.")
        if symbol in coordinates:
            raise InputError(f"{symbol} is a coordinate, so it cannot be a parameter. Use another symbol.")
        if symbol in symbols[:index]:
            raise InputError(f"The parameter {symbol} is given twice. Give it once.")
    names = distinct(symbol.name for symbol in symbols)
    parameters = tuple(
        Parameter(name, parameter_symbol(index), symbol, _default(symbol, value))
        for index, (name, symbol, value) in enumerate(zip(names, symbols, given.values(), strict=True))
    )
    return with_grid_sums(parameters, sums)


def _named(action: sp.Basic, name: str) -> sp.Symbol:
    matches = [symbol for symbol in action.free_symbols if symbol.name == name]
    if len(matches) > 1:
        raise InputError(f"Several symbols are named {name}. In `parameters`, use the symbols as keys.")
    return matches[0] if matches else sp.Symbol(name, real=True)


def _default(symbol: sp.Symbol, value: Any) -> sp.Expr:
    number = as_expression(value, f"The value of {symbol}")
    if not (number.is_number and number.is_real and abs(float(number)) < float("inf")):
        raise InputError(
            f"The value of {symbol} must be a finite real number, but got {value!r}. Write a complex "
            "parameter as a + I*b, and a formula in other parameters into the action."
        )
    # SymPy has already used the assumptions: with a positive k, Abs(k) became k.
    exact = sp.Rational(number) if number.is_Float else number
    for assumption, word in _ASSUMPTIONS.items():
        if getattr(symbol, f"is_{assumption}") and not getattr(exact, f"is_{assumption}"):
            raise InputError(
                f"The parameter {symbol} was declared {word}, but its value is {value}. Change the value, "
                "or declare the symbol with real=True alone."
            )
    return number
