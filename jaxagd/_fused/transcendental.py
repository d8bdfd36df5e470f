"""exp, log and their kin as polynomials, since LLVM would call the C library for each lane.

All are good to a few units in the last place. Like XLA, they take subnormal numbers to be zero.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from jaxagd._fused.builder import FLOAT32, FLOAT64, Register

_LN2 = Fraction("0.69314718055994530941723212145817656807550013436025")
_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755")
_LARGEST_REDUCED_ANGLE = 2.0**20
# Of (log(1 + f) − f + f²/2)/f³, highest power first, from Moshier's Cephes library. XLA uses the
# same, and every normal draw goes through it, so the two engines make the same noise.
_LOG_FIT = (
    7.0376836292e-2,
    -1.1514610310e-1,
    1.1676998740e-1,
    -1.2420140846e-1,
    1.4249322787e-1,
    -1.6668057665e-1,
    2.0000714765e-1,
    -2.4999993993e-1,
    3.3333331174e-1,
)


def _parts(number: Fraction, bits: int, count: int) -> list[float]:
    """Floats that add up to it. All but the last are so short that small multiples are exact."""
    parts = []
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(number)[1] - bits)
        parts.append(round(number / unit) * unit)
        number -= parts[-1]
    return [*map(float, parts), float(number)]


_LN2_PARTS = {FLOAT32: _parts(_LN2, 9, 2), FLOAT64: _parts(_LN2, 32, 2)}
_HALF_PI_PARTS = _parts(_HALF_PI, 33, 3)


def _polynomial(x: Register, coefficients: Sequence[float]) -> Register:
    """Highest power first."""
    total = x.like(coefficients[0])
    for coefficient in coefficients[1:]:
        total = x.multiply_add(total, coefficient)
    return total


def _reduced(x: Register, parts: Sequence[float]) -> tuple[Register, Register]:
    """The nearest whole n, and x − n·unit, for the unit that the parts add up to."""
    shift = 1.5 * 2.0 ** np.finfo(x.dtype).nmant  # Adding it leaves n in the lowest bits.
    shifted = x.multiply_add(1 / sum(parts), shift)
    count = shifted - shift
    for part in parts:
        x = count.multiply_add(-part, x)
    return shifted.bits() - x.like(shift).bits(), x


def _power_of_two(exponent: Register) -> Register:
    info = np.finfo(f"f{exponent.dtype.itemsize}")
    return ((exponent + (info.maxexp - 1)) << info.nmant).bits("f")


def _at_most(x: Register, limit: float) -> Register:
    """NaN passes through."""
    return (x > limit).where(limit, x)


def _at_least(x: Register, limit: float) -> Register:
    return (x < limit).where(limit, x)


def _exp_parts(x: Register) -> tuple[Register, Register]:
    """n and q, with exp(x) = 2ⁿ·(1 + q)."""
    count, rest = _reduced(x, _LN2_PARTS[x.dtype])
    degree = 7 if x.dtype == FLOAT32 else 13
    series = _polynomial(rest, [1 / math.factorial(power) for power in range(degree, 1, -1)])
    return count, (rest * rest).multiply_add(series, rest)


def exp(x: Register) -> Register:
    limit = (np.finfo(x.dtype).maxexp + 1) * math.log(2)
    count, rest = _exp_parts(_at_least(_at_most(x, limit), -limit))
    # 2ⁿ itself may be out of range, but its two halves are not.
    first = _power_of_two(half := count >> 1)
    return rest.multiply_add(first, first) * _power_of_two(count - half)


def exp2(x: Register) -> Register:
    if x.dtype == FLOAT64:
        return x.code.library("exp2", x)
    return exp(x.resized(FLOAT64) * math.log(2)).resized(FLOAT32)


def expm1(x: Register) -> Register:
    limit = (np.finfo(x.dtype).maxexp + 0.25) * math.log(2)
    count, rest = _exp_parts(_at_least(_at_most(x, limit), -40))
    half = _power_of_two(count - 1)  # 2ⁿ itself may overflow.
    return (abs(x) < 0.25).where(
        x.code.intrinsic("copysign", rest, x), rest.multiply_add(half, half - 0.5) * 2
    )


def tanh(x: Register) -> Register:
    count, rest = _exp_parts(_at_most(abs(x), 20) * 2)
    scale = _power_of_two(count)
    grown = rest.multiply_add(scale, scale - 1)
    return x.code.intrinsic("copysign", grown / (grown + 2), x)


def _log_of_normal(x: Register) -> Register:
    """For a positive, finite x, which it writes as 2ⁿ·(1 + f) with 1 + f between √½ and √2."""
    mantissa_bits = np.finfo(x.dtype).nmant
    count = (x.bits() - x.like(math.sqrt(0.5)).bits()) >> mantissa_bits
    f = (x.bits() - (count << mantissa_bits)).bits("f") - 1
    n = count.resized(np.dtype(np.int32)).cast("sitofp", x.dtype)
    square, (high, low) = f * f, _LN2_PARTS[x.dtype]
    if x.dtype == FLOAT32:
        cube = square * f
        first, second, third = (_polynomial(f, _LOG_FIT[at : at + 3]) for at in (0, 3, 6))
        tail = (
            first.multiply_add(cube, second).multiply_add(cube, third).multiply_add(cube, n * low)
        )
        return n.multiply_add(high, square.multiply_add(-0.5, f) + tail)
    # log(1 + f) = 2·atanh(s)
    s, half_square = f / (f + 2), square * 0.5
    series = _polynomial(s * s, [2 / power for power in range(23, 1, -2)])
    tail = s.multiply_add((s * s).multiply_add(series, half_square), n * low)
    return n.multiply_add(high, f - (half_square - tail))


def _with_edges_of_log(x: Register, result: Register) -> Register:
    at_edge = x.compare("eq", 0).where(x.like(-math.inf), math.nan)
    return (x > 0).where((x < math.inf).where(result, x), at_edge)


def log(x: Register) -> Register:
    return _with_edges_of_log(x, _log_of_normal(x))


def log2(x: Register) -> Register:
    if x.dtype == FLOAT64:
        return x.code.library("log2", x)
    return (log(x.resized(FLOAT64)) * (1 / math.log(2))).resized(FLOAT32)


def log1p(x: Register) -> Register:
    rounded = x + 1
    corrected = _log_of_normal(rounded) + (x - (rounded - 1)) / rounded
    return _with_edges_of_log(rounded, x.code.intrinsic("copysign", corrected, x))


def _sine_after(quarter_turns: int, name: str, x: Register) -> Register:
    count, angle = _reduced(x.resized(FLOAT64), _HALF_PI_PARTS)
    angle, square = angle.resized(x.dtype), (angle * angle).resized(x.dtype)
    quadrant = count.resized(x.bits().dtype) + quarter_turns
    terms = 5 if x.dtype == FLOAT32 else 9

    def series(first_power: int) -> Register:
        order = reversed(range(1, terms + 1))
        return _polynomial(square, [(-1) ** k / math.factorial(2 * k + first_power) for k in order])

    sine = x.code.intrinsic("copysign", (angle * square).multiply_add(series(1), angle), angle)
    cosine = square.multiply_add(series(0), 1)
    value = (quadrant & 1).compare("eq", 0).where(sine, cosine)
    value = (quadrant & 2).compare("eq", 0).where(value, -value)
    return x.code.library_where(abs(x) > _LARGEST_REDUCED_ANGLE, name, x, value)


def sin(x: Register) -> Register:
    return x.compare("eq", 0).where(x, _sine_after(0, "sin", x))


def cos(x: Register) -> Register:
    return _sine_after(1, "cos", x)


def power(x: Register, y: Register) -> Register:
    """It needs more precision inside than it gives, and float64 has none to spare."""
    code = x.code
    if x.dtype == FLOAT64:
        return code.library("pow", x, y)
    size = exp(y.resized(FLOAT64) * log(abs(x).resized(FLOAT64))).resized(FLOAT32)
    size = (y.compare("eq", 0) | abs(x).compare("eq", 1)).where(1, size)
    is_whole = code.intrinsic("floor", y).compare("eq", y)
    is_odd = is_whole & code.intrinsic("floor", y * 0.5).compare("ne", y * 0.5)
    signed = is_odd.where(code.intrinsic("copysign", size, x), size)
    return ((x < 0) & (x > -math.inf) & ~is_whole).where(math.nan, signed)
