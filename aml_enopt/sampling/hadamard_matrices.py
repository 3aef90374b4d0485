"""Hadamard matrices from Paley's two constructions and Kronecker products."""

import itertools
import math
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray

from aml_enopt.sampling.checks import check_count

Signs = NDArray[np.int8]

_ORDER_TWO = np.array([[1, 1], [1, -1]], dtype=np.int8)


def hadamard(order: int) -> NDArray[np.float64]:
    """Return a matrix H of ±1 with HᵀH = order · I, whose first row and column are all +1.

    Such a matrix needs an order of 1, 2 or a multiple of 4. Paley's constructions and their Kronecker
    products reach every such order below 92 and most above; the rest (92, 116, 156, ...) raise a ValueError.
    """
    check_count("order", order)
    if not is_constructible(order):
        raise ValueError(
            f"no Hadamard matrix of order {order} can be built; the next order is {next_order(order)}"
        )
    return normalised_signs(order).astype(float)


def next_order(at_least: int) -> int:
    """Return the smallest order, not below `at_least`, that can be built."""
    return next(order for order in itertools.count(max(at_least, 1)) if is_constructible(order))


@cache
def is_constructible(order: int) -> bool:
    if order <= 2 or order % 4:
        return order in (1, 2)
    return _kronecker_factor(order) is not None or _paley_field(order) is not None


@lru_cache(maxsize=16)
def normalised_signs(order: int) -> Signs:
    """Return the matrix of `hadamard` as read-only bytes, shared between callers."""
    matrix = _build(order)
    matrix = matrix * matrix[:1]
    matrix = matrix * matrix[:, :1]
    matrix.flags.writeable = False
    return matrix


def _build(order: int) -> Signs:
    if order <= 2:
        return _ORDER_TWO[:order, :order]
    if factor := _kronecker_factor(order):
        return np.kron(_build(factor), _build(order // factor)).astype(np.int8)
    size = _paley_field(order)
    assert size is not None
    conference = np.ones((size + 1, size + 1), dtype=np.int8)
    conference[0, 0] = 0
    conference[1:, 1:] = _jacobsthal(size)
    identity = np.eye(size + 1, dtype=np.int8)
    if size % 4 == 3:
        conference[1:, 0] = -1
        return conference + identity
    return (np.kron(conference, _ORDER_TWO) + np.kron(identity, [[1, -1], [-1, -1]])).astype(np.int8)


def _kronecker_factor(order: int) -> int | None:
    divisors = (factor for factor in range(2, math.isqrt(order) + 1) if order % factor == 0)
    return next((d for d in divisors if is_constructible(d) and is_constructible(order // d)), None)


def _paley_field(order: int) -> int | None:
    """Return a prime power q with order = q + 1, q ≡ 3, or order = 2 (q + 1), q ≡ 1 (mod 4)."""
    for size, remainder in ((order - 1, 3), (order // 2 - 1, 1)):
        if size > 1 and size % 4 == remainder and _prime_power(size):
            return size
    return None


def _prime_power(number: int) -> tuple[int, int] | None:
    prime = next((p for p in range(2, math.isqrt(number) + 1) if number % p == 0), number)
    degree = round(math.log(number, prime))
    return (prime, degree) if prime**degree == number else None


def _jacobsthal(size: int) -> Signs:
    """Return χ(a − b) over the field of `size` elements, with χ = 1 on squares, −1 on the rest, 0 at 0.

    An element is a polynomial modulo the prime, numbered by reading its coefficients as digits.
    """
    factors = _prime_power(size)
    assert factors is not None
    prime, degree = factors
    character = np.zeros(size, dtype=np.int8)
    powers = _powers_of_a_generator(prime, degree)
    character[powers[::2]], character[powers[1::2]] = 1, -1
    differences = np.zeros((size, size), dtype=np.int32)
    for place in range(degree):
        digit = np.arange(size, dtype=np.int32) // prime**place % prime
        differences += (digit[:, None] - digit) % prime * prime**place
    return character[differences]


def _powers_of_a_generator(prime: int, degree: int) -> list[int]:
    """Try each rule tᵈ = c₀ + c₁t + ... until the powers of t run through all non-zero elements."""
    for rule in itertools.product(range(1, prime), *[range(prime)] * (degree - 1)):
        element = [1] + [0] * (degree - 1)
        powers = [1]
        while True:
            shifted = zip([0, *element[:-1]], rule, strict=True)
            element = [(lower + element[-1] * c) % prime for lower, c in shifted]
            number = sum(digit * prime**place for place, digit in enumerate(element))
            if number == 1:
                break
            powers.append(number)
        if len(powers) == prime**degree - 1:
            return powers
    raise AssertionError("every finite field has a generator")
