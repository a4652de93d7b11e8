"""Complex numbers whose parts are Lanes. A part that is known to be zero emits nothing."""

from typing import Any

from msgen.kernels.arrays import Buffer
from msgen.kernels.lanes import Lanes, Mask, Real, Whole, is_number, where


class Complex:
    def __init__(self, real: Real, imag: Real = 0.0) -> None:
        self.real = real
        self.imag = imag

    @staticmethod
    def of(value: Any) -> "Complex":
        return Complex(value) if isinstance(value, Lanes) else Complex(value.real, value.imag)

    def __add__(self, other: Any) -> "Complex":
        other = Complex.of(other)
        return Complex(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: Any) -> "Complex":
        other = Complex.of(other)
        return Complex(
            self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __sub__(self, other: Any) -> "Complex":
        return self + -other

    def __rsub__(self, other: Any) -> "Complex":
        return -self + other

    def __truediv__(self, other: Any) -> "Complex":
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> "Complex":
        if is_number(self.real, 0) or is_number(self.imag, 0):
            return other * Complex(*(p if is_number(p, 0) else 1 / p for p in (self.real, -self.imag)))
        square = self.real * self.real + self.imag * self.imag
        return self.conjugate() * (other / square + (square - square))  # NaN, and not 0, after an overflow

    def plus_product(self, a: "Complex", b: "Complex") -> "Complex":
        """Return self + a b, in the order that takes four FMAs."""
        return Complex(
            self.real + a.real * b.real - a.imag * b.imag, self.imag + a.real * b.imag + a.imag * b.real
        )

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def unless(self, mask: Mask, other: "Complex") -> "Complex":
        """Return this number, but `other` in the lanes of the mask."""
        return Complex(where(mask, other.real, self.real), where(mask, other.imag, self.imag))


def read(array: Buffer, *index: Whole) -> Complex:
    """Return a number from an array that ends in an axis of length 2, before the lanes."""
    return Complex(array[(*index, 0)], array[(*index, 1)])


def write(array: Buffer, *index: Whole, value: Complex) -> None:
    array[(*index, 0)] = value.real
    array[(*index, 1)] = value.imag


def read_row(array: Buffer, row: Whole, place: Whole) -> Complex:
    """Return a number from an array whose rows hold real and imaginary parts in turn."""
    return Complex(array[2 * row, place], array[2 * row + 1, place])


def write_row(array: Buffer, row: Whole, place: Whole, value: Complex) -> None:
    array[2 * row, place] = value.real
    array[2 * row + 1, place] = value.imag
