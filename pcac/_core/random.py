"""PCG64 (O'Neill), giving the same numbers as NumPy's ``default_rng(seed).uniform(-1, 1)``.

Its 128-bit integers are held as eight 16-bit digits, least first, so that no product overflows.
"""

from .._jit import Integers, Struct, kernel

DIGITS, BASE = 8, 65536


class Generator(Struct):
    """A linear congruential generator whose output is scrambled."""

    state: Integers  # (8,)
    multiplier: Integers  # (8,)
    increment: Integers  # (8,)


@kernel
def _advance(generator: Generator) -> None:
    state = generator.state
    for i in range(DIGITS - 1, -1, -1):  # a digit of the product needs only those below it
        total = generator.increment[i]
        for j in range(i + 1):
            total += state[j] * generator.multiplier[i - j]
        state[i] = total
    carry = 0
    for i in range(DIGITS):
        carry += state[i]
        state[i], carry = carry % BASE, carry // BASE


@kernel
def uniform(generator: Generator) -> float:
    """Return the next number in [-1, 1)."""
    _advance(generator)
    state, value = generator.state, 0.0
    turn = state[DIGITS - 1] >> 10
    for bit in range(11, 64):  # the top 53 bits of the two halves' xor, rotated right
        source = (bit + turn) & 63
        digit = state[source >> 4] ^ state[4 + (source >> 4)]
        value = (value + ((digit >> (source & 15)) & 1)) / 2
    return 2 * value - 1
