"""Arithmetic on one SIMD vector at a time.

A method runs once, while Numba compiles. Its numbers are then Lanes, which emit a vector instruction for each
operation. Zeros and ones emit nothing.

A stepper also calls generated functions on NumPy arrays while it sets itself up, so every function here that
generated code can call takes those too.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from msgen.kernels.internals import DOUBLE, INT32, INT64, LANE_BITS, LANES, UNDEFINED, VECTOR, emit

Real = Any  # Lanes, or a Python number that is known while tracing
Whole = Any  # an Index, or a Python integer


def as_vector(value: Real) -> Any:
    return value.value if isinstance(value, Lanes) else VECTOR([float(value)] * LANES)


def as_integer(value: Whole) -> Any:
    return value.value if isinstance(value, Index) else INT64(int(value))


def is_number(value: Real, number: float) -> bool:
    return isinstance(value, int | float) and value == number


def pack(scalars: Iterable[Any]) -> "Lanes":
    vector = UNDEFINED
    for lane, scalar in enumerate(scalars):
        vector = emit.insert_element(vector, scalar, INT32(lane))
    return Lanes(vector)


def call_pure(name: str, result: Any, arguments: list[Any]) -> Any:
    """Call an intrinsic of LLVM, or a function of the C library, that has no side effects."""
    function = emit.function(name, result, arguments)
    function.attributes.add("readnone")
    function.attributes.add("nounwind")
    return emit.call(function, arguments)


def _arithmetic(operation: str, a: Real, b: Real) -> Real:
    if not isinstance(b, Lanes | int | float):
        return NotImplemented
    # Contraction to FMA only: the rest of fast-math would hide NaN.
    return Lanes(getattr(emit, operation)(as_vector(a), as_vector(b), flags=("contract",)))


class Lanes:
    """LANES doubles."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __add__(self, other: Real) -> Real:
        return self if is_number(other, 0) else _arithmetic("fadd", self, other)

    def __sub__(self, other: Real) -> Real:
        return self if is_number(other, 0) else _arithmetic("fsub", self, other)

    def __mul__(self, other: Real) -> Real:
        if is_number(other, 0):
            return 0.0
        return (
            self
            if is_number(other, 1)
            else -self
            if is_number(other, -1)
            else _arithmetic("fmul", self, other)
        )

    def __truediv__(self, other: Real) -> Real:
        return _arithmetic("fdiv", self, other) if isinstance(other, Lanes) else self * (1 / other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Real) -> Real:
        return -self + other

    def __rtruediv__(self, other: Real) -> Real:
        return _arithmetic("fdiv", other, self)

    def __neg__(self) -> "Lanes":
        return Lanes(emit.fneg(self.value))

    def __abs__(self) -> "Lanes":
        return Lanes(call_pure(f"llvm.fabs.v{LANES}f64", VECTOR, [self.value]))

    def __pow__(self, n: int) -> Real:
        if n == 1:
            return self
        half = self ** (n // 2)
        return half * half * self if n % 2 else half * half

    def __lt__(self, other: Real) -> "Mask":
        return compare(self, "<", other)

    def __le__(self, other: Real) -> "Mask":
        return compare(self, "<=", other)

    def __gt__(self, other: Real) -> "Mask":
        return compare(self, ">", other)

    def __ge__(self, other: Real) -> "Mask":
        return compare(self, ">=", other)

    def scalars(self) -> list[Any]:
        return [emit.extract_element(self.value, INT32(lane)) for lane in range(LANES)]

    def apart(self) -> list["Lanes"]:
        """Each lane's value, in every lane."""
        return [pack([scalar] * LANES) for scalar in self.scalars()]


class Index:
    """An integer that is not known until the solver runs."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __add__(self, other: Whole) -> "Index":
        return Index(emit.add(self.value, as_integer(other), flags=("nsw",)))

    def __mul__(self, other: Whole) -> "Index":
        return Index(emit.mul(self.value, as_integer(other), flags=("nsw",)))

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Whole) -> "Index":
        return self + other * -1

    def __rsub__(self, other: Whole) -> "Index":
        return self * -1 + other

    def __floordiv__(self, other: Whole) -> "Index":
        return Index(emit.udiv(self.value, as_integer(other)))

    def __mod__(self, other: Whole) -> "Index":
        return Index(emit.urem(self.value, as_integer(other)))

    def __lt__(self, other: Whole) -> "Mask":
        return Mask(emit.icmp_signed("<", self.value, as_integer(other)))

    def equals(self, other: Whole) -> "Mask":
        return Mask(emit.icmp_signed("==", self.value, as_integer(other)))

    def lanes(self) -> Lanes:
        return pack([emit.sitofp(self.value, DOUBLE)] * LANES)


class Mask:
    """A truth value for each lane, or one for all."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def _value_of(self, other: "Mask | np.bool_") -> Any:
        """NumPy's truth value comes from a comparison of numbers that are known while tracing."""
        return other.value if isinstance(other, Mask) else self.value.type(int(other))

    def __and__(self, other: "Mask") -> "Mask":
        return Mask(emit.and_(self.value, self._value_of(other)))

    def __or__(self, other: "Mask") -> "Mask":
        return Mask(emit.or_(self.value, self._value_of(other)))

    __rand__ = __and__
    __ror__ = __or__
    __array_ufunc__ = None  # so that NumPy leaves those two to this class

    def __invert__(self) -> "Mask":
        return Mask(emit.not_(self.value))

    def __bool__(self) -> bool:
        raise TypeError("a traced condition needs where() or when()")

    def any(self) -> "Mask":
        return Mask(emit.icmp_unsigned("!=", emit.bitcast(self.value, LANE_BITS), LANE_BITS(0)))


_RELATIONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
# NumPy's names for functions of the C library, where they differ.
_NUMPY_NAMES = {"pow": "power"} | {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
}


def on_arrays(*values: Any) -> bool:
    """Whether these values are NumPy's, as they are when a stepper calls generated code to set itself up."""
    return any(isinstance(value, np.generic | np.ndarray) for value in values) and not _is_traced(*values)


def _is_traced(*values: Any) -> bool:
    return any(isinstance(value, Lanes | Index) for value in values)


def compare(a: Real, relation: str, b: Real) -> Any:
    """Return a Mask, or NumPy's truth values. With a NaN only "!=" holds."""
    if on_arrays(a, b):
        return _RELATIONS[relation](a, b)
    ordered = emit.fcmp_unordered if relation == "!=" else emit.fcmp_ordered
    return Mask(ordered(relation, as_vector(a), as_vector(b)))


def where(mask: Any, a: Any, b: Any) -> Any:
    """Both are evaluated. Whatever the idle one holds, even NaN, is dropped."""
    if not isinstance(mask, Mask):
        if _is_traced(a, b):
            return a if mask else b
        return np.where(mask, a, b)[()]
    if isinstance(a, Index) or isinstance(b, Index):
        return Index(emit.select(mask.value, as_integer(a), as_integer(b)))
    return Lanes(emit.select(mask.value, as_vector(a), as_vector(b)))


def maximum(a: Real, b: Real) -> Real:
    if on_arrays(a, b):
        return np.maximum(a, b)
    return where(compare(a, ">", b) | compare(a, "!=", a), a, b)


def minimum(a: Real, b: Real) -> Real:
    if on_arrays(a, b):
        return np.minimum(a, b)
    return where(compare(a, "<", b) | compare(a, "!=", a), a, b)


def sqrt(a: Real) -> Real:
    if on_arrays(a):
        return np.sqrt(a)
    return Lanes(call_pure(f"llvm.sqrt.v{LANES}f64", VECTOR, [as_vector(a)]))


def libm(name: str) -> Callable[..., Real]:
    """A function of the C library, applied to each lane."""

    def function(*arguments: Real) -> Real:
        if on_arrays(*arguments):
            return _for_arrays(name)(*arguments)[()]
        columns = [Lanes(as_vector(argument)).scalars() for argument in arguments]
        return pack([call_pure(name, DOUBLE, [*scalars]) for scalars in zip(*columns, strict=True)])

    return function


def _for_arrays(name: str) -> Callable[..., Any]:
    """Return a function of the C library for arrays. Like the original, it never raises."""
    if hasattr(np, _NUMPY_NAMES.get(name, name)):
        return getattr(np, _NUMPY_NAMES.get(name, name))
    of_number = getattr(math, "gamma" if name == "tgamma" else name)

    def guarded(value: float) -> float:
        try:
            return of_number(value)
        except (ValueError, OverflowError):  # only the gamma functions have poles or overflow
            if name == "lgamma":
                return math.inf
            return math.copysign(math.inf, value) if value > -1 else math.nan

    return np.vectorize(guarded, [float])
