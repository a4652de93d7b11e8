"""Prove that an integral with Fourier multipliers is zero, by looking at one set of waves at a time.

Write each factor of a product as a sum of waves exp(ik·x). The integral over a period then becomes

    Σ S(k₁, ..., kₙ) û(k₁) ... û(kₙ),    over all k₁ + ... + kₙ = 0,

where a derivative puts ik into the coefficient S, and a multiplier its symbol. The integral is zero for all
fields if S, summed over the exchanges of equal fields, is zero. This sees identities among operators, such
as (1 − ∂ₓ²)(1 − ∂ₓ²)⁻¹ = 1, which the Euler operator does not.

A symbol such as 1/k² or sign k has a value of its own at k = 0, and on a periodic box that wave counts. So S
must also be zero wherever such a symbol is taken there.
"""

import itertools
import math
import random
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import sympy as sp
from sympy.core.function import AppliedUndef

from msgen.algebra.budget import spend
from msgen.algebra.calculus import Calculus, field_part
from msgen.algebra.jet import locate, symbol
from msgen.algebra.operators import WAVENUMBERS, Multiplier, generic
from msgen.algebra.polynomial import Monomial, Number, Poly, poly, term, total
from msgen.algebra.primitive import at_rest, is_divergence, is_harmless, is_regular
from msgen.algebra.smoothness import STEPS
from msgen.algebra.totals import holds_means, totals
from msgen.algebra.waves import as_single_waves
from msgen.algebra.zero import vanishes

Vector = tuple[sp.Expr, ...]  # a wave vector
_MOST_EXCHANGES = 120
_MOST_SIGNS = 7
_WORK_FOR_A_FACTOR = 100
_SPARE_SAMPLES = 4
_HIGHEST_ROOT = 12  # of a whole number that SymPy is left to simplify
_LARGEST_SAMPLE = 200  # of a wavenumber


@dataclass(frozen=True)
class _Term:
    """One product, as a coefficient S.

    functions   the function of space to which each wave belongs, in a fixed order
    operators   each symbol in S, with the waves at whose total wave vector it is taken
    """

    constant: sp.Expr
    functions: tuple[sp.Expr, ...]
    operators: tuple[tuple[sp.Expr, tuple[int, ...]], ...]


def has_no_integral(calculus: Calculus, p: Poly) -> bool:
    """Tell whether ∫p over a period is proved to be zero for all periodic fields."""
    source = p.where(lambda monomial: not field_part(monomial))
    if not is_harmless(calculus, as_single_waves(source)):
        return holds_means(p) and bool(vanishes(totals(calculus, [p])[0]))
    if holds_means(p) and vanishes(totals(calculus, [p - source])[0]):
        return True

    groups: dict[tuple[sp.Expr, ...], list[_Term]] = defaultdict(list)
    shares: dict[tuple[sp.Expr, ...], list[Poly]] = defaultdict(list)
    for monomial, c in p - source:
        product = _as_term(calculus, monomial, sp.Rational(c))
        groups[product.functions].append(product)
        shares[product.functions].append(term(monomial, c))

    # A factor such as sin u counts as a function of its own. Terms that need its chain rule are left over.
    left_over = []
    for functions, terms in groups.items():
        if not _cancel(terms, len(calculus.x)):
            if all(f.is_Symbol for f in functions):
                return False
            left_over += shares[functions]
    rest = total(left_over)
    return is_regular(rest) and not at_rest(rest) and is_divergence(calculus, rest)


def is_product_of_waves(calculus: Calculus, monomial: Monomial) -> bool:
    """Tell whether a term is a polynomial in the fields, their derivatives and multipliers of such terms."""
    functions = _as_term(calculus, monomial, sp.S.One).functions
    return all(f.is_Symbol and locate(f) for f in functions)


def on_sample_waves(calculus: Calculus, integrands: Sequence[Poly]) -> list[dict[tuple, Poly]]:
    """Return, for each polynomial, its coefficients S at sample wave vectors, summed over the exchanges.

    Each set of fields gets more samples than there are integrands that hold it, so that the samples have
    the same linear relations as the integrals, unless they are unlucky. They are the same in every process.
    """
    groups = [integrand.collected(field_part) for integrand in integrands]
    products = {shape: _as_term(calculus, shape, sp.S.One) for group in groups for shape in group}
    holders = Counter(f for group in groups for f in {products[shape].functions for shape in group})
    samples = {}
    for functions, count in holders.items():
        samples[functions] = _sample_waves(len(functions), len(calculus.x), count + _SPARE_SAMPLES)
    values = {shape: _at_samples(product, samples[product.functions]) for shape, product in products.items()}

    found = []
    for group in groups:
        shares = defaultdict(list)
        for shape, constant in group.items():
            for label, value in values[shape].items():
                shares[label].append(constant * value)
        found.append({label: total(terms) for label, terms in shares.items()})
    return found


def _sample_waves(size: int, dimension: int, count: int) -> list[list[tuple[int, ...]]]:
    """Return `count` sets of `size` whole wave vectors with the sum zero."""
    numbers = random.Random(size)
    found = []
    for _ in range(count):
        axes = []
        for _ in range(dimension):
            free = [numbers.choice((-1, 1)) * numbers.randint(1, _LARGEST_SAMPLE) for _ in range(size - 1)]
            axes.append([*free, -sum(free)])
        found.append(list(zip(*axes, strict=True)))
    return found


def _at_samples(product: _Term, samples: Sequence[Sequence[tuple[int, ...]]]) -> dict[tuple, Poly]:
    """Return the rational coefficients of S at each sample. Numbers like i or tanh 3 go into the labels."""
    counts = list(Counter(product.functions).values())
    spend(len(samples) * math.prod(map(math.factorial, counts)) * len(product.operators))
    exchanges = list(_exchanges(counts))
    found = {}
    for index, vectors in enumerate(samples):
        sums: dict[tuple[sp.Expr, ...], Number] = defaultdict(int)
        for order in exchanges:
            factors = [
                _split_value(operator, tuple(vectors[order[j]] for j in waves))
                for operator, waves in product.operators
            ]
            sums[tuple(rest for _, rest in factors)] += math.prod(number for number, _ in factors)
        value = total(poly(sp.Mul(*rests)) * number for rests, number in sums.items())
        for irrational, coefficient in value.collected(_irrational_part).items():
            found[product.functions, index, irrational] = coefficient
    return found


@lru_cache(16384)
def _split_value(operator: sp.Expr, vectors: tuple[tuple[int, ...], ...]) -> tuple[Number, sp.Expr]:
    """Return the symbol at the sum of whole wave vectors, as a rational number and the factor beside it."""
    summed = [sp.Integer(sum(components)) for components in zip(*vectors, strict=True)]
    values: dict[sp.Expr, sp.Expr] = dict(zip(WAVENUMBERS, summed, strict=False))
    for power in operator.atoms(sp.Pow):
        if power.exp.is_Rational and power.exp.q > _HIGHEST_ROOT:
            base = power.base.xreplace({k: values[k] for k in WAVENUMBERS if k in values})
            if base.is_positive:
                # SymPy would factor a huge number to simplify 180^(617/1000), and it leaves this sum alone.
                logarithm = power.exp * sp.log(base)
                values[power] = sp.cosh(logarithm) + sp.sinh(logarithm)
    value = operator.xreplace(values)
    number, rest = value.as_coeff_Mul(rational=True)
    return (number.p if number.q == 1 else Fraction(number.p, number.q)), rest


def _irrational_part(monomial: Monomial) -> Monomial:
    """Return the factors that are no rational functions of the parameters."""

    def is_rational(factor: sp.Expr) -> bool:
        return not factor.has(sp.I, sp.Function) and all(f.exp.is_Integer for f in factor.atoms(sp.Pow))

    return frozenset((g, exponent) for g, exponent in monomial if exponent % 1 or not is_rational(g))


def _as_term(calculus: Calculus, monomial: Monomial, constant: sp.Expr) -> _Term:
    functions: list[sp.Expr] = []
    operators: list[tuple[sp.Expr, range]] = []

    def add(factor: sp.Expr) -> None:
        first = len(functions)
        base, exponent = factor.as_base_exp()
        if factor.is_Mul or (exponent.is_Integer and exponent > 1):
            for inner in factor.args if factor.is_Mul else [base] * int(exponent):
                add(inner)
        elif isinstance(factor, Multiplier):
            add(factor.argument)
            operators.append((factor.symbol, range(first, len(functions))))
        else:
            function, directions = _undifferentiated(calculus, factor)
            functions.append(function)
            operators.extend((sp.I * WAVENUMBERS[i], range(first, first + 1)) for i in directions)

    varying = frozenset(item for item in monomial if _varies_in_space(calculus, item[0]))
    for item in varying:
        add(term(frozenset([item])).expr())
    order = sorted(range(len(functions)), key=lambda j: str(functions[j]))
    return _Term(
        constant * term(monomial - varying).expr(),
        tuple(functions[j] for j in order),
        tuple((operator, tuple(map(order.index, waves))) for operator, waves in operators),
    )


def _varies_in_space(calculus: Calculus, factor: sp.Expr) -> bool:
    return any(s in calculus.x or locate(s) for s in factor.free_symbols)


def _undifferentiated(calculus: Calculus, factor: sp.Expr) -> tuple[sp.Expr, Sequence[int]]:
    """Return the field or the profile of which the factor is a derivative, and the directions of that."""
    place = locate(factor) if factor.is_Symbol else None
    if place is not None:
        return symbol(place[0]), place[1]
    if isinstance(factor, sp.Derivative) and isinstance(factor.expr, AppliedUndef):
        return factor.expr, [calculus.x.index(x) for x in factor.variables]
    return factor, ()


def _cancel(terms: Sequence[_Term], dimension: int) -> bool:
    """Tell whether terms in the same functions have coefficients that add up to zero at all wave vectors."""
    counts = list(Counter(terms[0].functions).values())
    if math.prod(map(math.factorial, counts)) > _MOST_EXCHANGES:
        return False
    exchanges = list(_exchanges(counts))

    special = set()
    for operator, waves in {pair for product in terms for pair in product.operators}:
        places = _special_places(operator, dimension)
        if places is None:
            return False
        special |= {(frozenset(order[j] for j in waves), axes) for order in exchanges for axes in places}

    for vectors in _wave_sets(sum(counts), dimension, special):
        exchanged = ([vectors[j] for j in order] for order in exchanges)
        coefficient = sp.Add(*(_coefficient(product, own) for own in exchanged for product in terms))
        if not all(vanishes(poly(case)) for case in _by_signs(coefficient)):
            return False
    return True


def _exchanges(counts: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Yield each permutation that keeps every wave within its block. The blocks have these lengths."""
    ends = itertools.accumulate(counts)
    blocks = [range(end - count, end) for end, count in zip(ends, counts, strict=True)]
    for choice in itertools.product(*map(itertools.permutations, blocks)):
        yield tuple(itertools.chain(*choice))


@lru_cache(256)
def _special_places(operator: sp.Expr, dimension: int) -> set[tuple[int, ...]] | None:
    """Return the sets of axes on whose zero the symbol has a value of its own. None if it jumps elsewhere."""
    k = WAVENUMBERS[:dimension]
    zeros = {k[i]: (i,) for i in range(dimension)} | {sum(ki**2 for ki in k): tuple(range(dimension))}
    levels = [guard.lhs - guard.rhs for guard in operator.atoms(sp.Eq)]
    for step in generic(operator).atoms(*STEPS):
        levels.append(step.args[0] if isinstance(step, sp.sign) else step)
    return {zeros[level] for level in levels} if all(level in zeros for level in levels) else None


def _wave_sets(
    count: int, dimension: int, special: set[tuple[frozenset[int], tuple[int, ...]]]
) -> Iterator[tuple[Vector, ...]]:
    """Yield general wave vectors with the sum zero, and then each case in which special sums are zero too."""
    free = tuple(tuple(sp.Symbol(f"_wave{j}_{i}", real=True) for i in range(dimension)) for j in range(count))
    pending = [_with_zero_sum(free, frozenset(range(count)), tuple(range(dimension)))]
    seen = set(pending)
    while pending:
        vectors = pending.pop()
        yield vectors
        narrower = {_with_zero_sum(vectors, waves, axes) for waves, axes in special} - seen
        seen |= narrower
        pending += sorted(narrower, key=sp.default_sort_key)


def _with_zero_sum(
    vectors: tuple[Vector, ...], waves: frozenset[int], axes: tuple[int, ...]
) -> tuple[Vector, ...]:
    """Return the wave vectors with one unknown for each axis eliminated, so that these waves add up to 0."""
    values = {}
    for i in axes:
        level = sp.Add(*(vectors[j][i] for j in waves))
        if level != 0:
            unknown = max(level.free_symbols, key=str)
            values[unknown] = unknown - level / level.coeff(unknown)
    return tuple(tuple(k.xreplace(values) for k in vector) for vector in vectors)


def _coefficient(product: _Term, vectors: Sequence[Vector]) -> sp.Expr:
    spend(_WORK_FOR_A_FACTOR * len(product.operators))
    factors = (_value(operator, tuple(vectors[j] for j in waves)) for operator, waves in product.operators)
    return sp.Mul(product.constant, *factors)


@lru_cache(4096)
def _value(operator: sp.Expr, vectors: tuple[Vector, ...]) -> sp.Expr:
    """Return the symbol at the sum of the wave vectors."""
    summed = [sp.Add(*components) for components in zip(*vectors, strict=True)]
    at_zeros = operator.xreplace(
        {k: value for k, value in zip(WAVENUMBERS, summed, strict=False) if value == 0}
    )
    return generic(at_zeros).xreplace(dict(zip(WAVENUMBERS, summed, strict=False)))


def _by_signs(coefficient: sp.Expr) -> Iterator[sp.Expr]:
    """Yield the coefficient for each choice of the signs in it. None has a, b > 0 > a + b."""
    kinks = [f for f in coefficient.atoms(sp.sign, sp.Abs) if _is_sum_of_wavenumbers(f.args[0])]
    levels = sorted({max(f.args[0], -f.args[0], key=str) for f in kinks}, key=str)
    if len(levels) > _MOST_SIGNS:
        yield coefficient
        return
    for signs in itertools.product((1, -1), repeat=len(levels)):
        positive = {sign * level for sign, level in zip(signs, levels, strict=True)}
        if any(-(a + b) in positive for a, b in itertools.combinations(positive, 2)):
            continue
        values = {}
        for kink in kinks:
            sign = sp.S.One if kink.args[0] in positive else sp.S.NegativeOne
            values[kink] = sign if isinstance(kink, sp.sign) else sign * kink.args[0]
        yield coefficient.xreplace(values)


def _is_sum_of_wavenumbers(level: sp.Expr) -> bool:
    return all(k.is_Symbol and k.name.startswith("_wave") for k in level.as_coefficients_dict())
