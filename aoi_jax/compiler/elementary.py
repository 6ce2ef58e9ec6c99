"""`exp`, `log`, `pow` and their relatives, from plain arithmetic.

LLVM would call the C library for one lane at a time, and a GPU has no such library. Everything here
works in float64, so a float32 result is nearly always the correctly rounded one. For a float64
result (`precise`), the series are longer and the largest rounding errors are carried along.
"""

import math
from collections.abc import Sequence

import numpy as np

from aoi_jax.compiler.ir import FLOAT64, INT64, Value

# ln 2 is the sum of these. The first ends in zero bits, so its product with an exponent is exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_TWO_THIRDS_LOW = 2 / 3 * 2.0**-54  # what the float 2 / 3 lacks
_MANTISSA_BITS = 52  # of a float64
_EXPONENT_BIAS = 1023
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Added to a small whole number, this leaves that number in the lowest bits of the float.
_INTEGER_SHIFT = 2.0**_MANTISSA_BITS


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Horner's rule. The constant term comes first."""
    total = x.code.constant(coefficients[-1], FLOAT64)
    for coefficient in reversed(coefficients[:-1]):
        total = x.intrinsic("fma", total, coefficient)
    return total


def _sum_and_error(larger: Value, smaller: Value) -> tuple[Value, Value]:
    """A sum, and exactly what rounding took from it (Dekker's Fast2Sum)."""
    total = larger + smaller
    return total, (larger - total) + smaller


def product_error(x: Value, y: Value | float) -> Value:
    """Exactly what rounding takes from `x * y`."""
    return x.intrinsic("fma", y, -(x * y))


def _power_of_two(exponent: Value) -> Value:
    """`2^exponent` for a whole exponent, made by writing it into the exponent bits of a float."""
    biased = (exponent + (_INTEGER_SHIFT + _EXPONENT_BIAS)).cast("bitcast", INT64)
    return (biased << _MANTISSA_BITS).cast("bitcast", FLOAT64)


def exp(x: Value, precise: bool, correction: Value | float = 0.0) -> Value:
    """`e^(x + correction) = 2^k e^r`, where r is so small that Taylor's series is short."""
    limit = 750 if precise else 110  # beyond this, the result is 0 or infinite
    x = (x > limit).select(limit, x)
    x = (x < -limit).select(-limit, x)
    k = (x * (1 / math.log(2))).intrinsic("roundeven")
    if not precise:
        series = [1 / math.factorial(n) for n in range(10)]
        return polynomial(k.intrinsic("fma", -math.log(2), x), series) * _power_of_two(k)
    r, r_error = _sum_and_error(
        k.intrinsic("fma", -_LN2_HIGH, x), k.intrinsic("fma", -_LN2_LOW, correction)
    )
    square = r * r
    linear, linear_error = _sum_and_error(x.code.constant(1, FLOAT64), r)
    quadratic, quadratic_error = _sum_and_error(linear, square * 0.5)
    errors = r_error * linear + product_error(r, r) * 0.5 + linear_error + quadratic_error
    higher_terms = square * r * polynomial(r, [1 / math.factorial(n) for n in range(3, 16)])
    result = quadratic + (errors + higher_terms)
    half = (k * 0.5).intrinsic("floor")  # 2^k alone could overflow where the result does not
    return result * _power_of_two(half) * _power_of_two(k - half)


def _mantissa_and_exponent(x: Value, precise: bool) -> tuple[Value, Value]:
    """`x = m 2^e`, with m between the square roots of 1/2 and 2."""
    # No float32 is subnormal as a float64.
    subnormal = x < 2.0**-1022 if precise else x.code.constant(False, np.dtype(bool))
    bits = subnormal.select(x * 2.0**64, x).cast("bitcast", np.dtype(np.uint64))
    shifted = bits + ((_EXPONENT_BIAS << _MANTISSA_BITS) - _ROOT_HALF_BITS)
    mantissa = ((shifted & (2**_MANTISSA_BITS - 1)) + _ROOT_HALF_BITS).cast("bitcast", FLOAT64)
    biased = (shifted >> _MANTISSA_BITS) | np.float64(_INTEGER_SHIFT).view(np.uint64)
    exponent = biased.cast("bitcast", FLOAT64) - (_INTEGER_SHIFT + _EXPONENT_BIAS)
    return mantissa, subnormal.select(exponent - 64, exponent)


def _log_in_two_parts(x: Value, precise: bool) -> tuple[Value, Value | float]:
    """The logarithm and its rounding error, from `ln m = 2 atanh(s)` with `s = (m - 1)/(m + 1)`."""
    mantissa, exponent = _mantissa_and_exponent(x, precise)
    numerator, denominator = mantissa - 1, mantissa + 1
    s = numerator / denominator
    square = s * s
    cube = square * s
    series = [2 / n for n in range(5, 27 if precise else 15, 2)]
    higher_terms = cube * square * polynomial(square, series)
    error: Value | float = 0.0
    if precise:
        remainder = (-s).intrinsic("fma", denominator, numerator)
        s_error = (remainder - s * (mantissa - (denominator - 1))) / denominator
        cube_error = product_error(square, s) + product_error(s, s) * s
        cubic_error = product_error(cube, 2 / 3) + cube * _TWO_THIRDS_LOW + cube_error * (2 / 3)
        linear, linear_error = _sum_and_error(exponent * _LN2_HIGH, 2 * s)
        cubic, sum_error = _sum_and_error(linear, cube * (2 / 3))
        errors = linear_error + sum_error + cubic_error + 2 * s_error / (1 - square)
        result, error = _sum_and_error(cubic, errors + exponent * _LN2_LOW + higher_terms)
    else:
        result = exponent.intrinsic("fma", math.log(2), 2 * s + (cube * (2 / 3) + higher_terms))
    special = (x < 0).select(math.nan, x.equals(0).select(-math.inf, x))
    return ((x > 0) & (x < math.inf)).select(result, special), error


def log(x: Value, precise: bool) -> Value:
    return _log_in_two_parts(x, precise)[0]


def power(x: Value, y: Value, precise: bool) -> Value:
    """`e^(y ln |x|)`, with the signs and special cases of C's `pow`."""
    logarithm, error = _log_in_two_parts(abs(x), precise)
    product = abs(x).equals(1).select(0, y * logarithm)
    correction: Value | float = 0.0
    if precise:
        lost = product_error(y, logarithm) + y * error
        correction = (abs(lost) < 1e-9).select(lost, 0)  # it is larger only if the result overflows
    result = exp(product, precise, correction)
    is_whole = y.intrinsic("floor").equals(y)
    is_odd = is_whole & (y * 0.5).intrinsic("floor").differs_from(y * 0.5)
    result = is_odd.select(result.intrinsic("copysign", x), result)
    undefined = ((x < 0) & (x > -math.inf) & ~is_whole) | y.is_nan()
    return (y.equals(0) | x.equals(1)).select(1, undefined.select(math.nan, result))


def exp2(x: Value, precise: bool) -> Value:
    return power(x.code.constant(2, FLOAT64), x, precise)


def log1p(x: Value, precise: bool) -> Value:
    """`ln(1 + x)`, corrected for what rounding took from the sum."""
    total = 1 + x
    correction = (x - (total - 1)) / total
    return log(total, precise) + correction.is_nan().select(0, correction)


def expm1(x: Value, precise: bool) -> Value:
    """`e^x - 1`. Near 0 the subtraction would cancel, so there it is Taylor's series."""
    series = x * polynomial(x, [1 / math.factorial(n) for n in range(1, 16)])
    return (abs(x) < 0.5).select(series, exp(x, precise) - 1)


def logistic(x: Value, precise: bool) -> Value:
    return 1 / (1 + exp(-x, precise))


def tanh(x: Value, precise: bool) -> Value:
    shortfall = expm1(-2 * abs(x), precise)
    return (shortfall / (shortfall + 2)).intrinsic("copysign", x)


def asinh(x: Value, precise: bool) -> Value:
    """`ln(x + sqrt(1 + x^2))`, rearranged so that it neither cancels nor overflows."""
    size = abs(x)
    is_large = size > 1e9  # then it is ln(2x), to the last bit
    excess = size + size * size / (1 + (1 + size * size).intrinsic("sqrt"))
    result = log1p(is_large.select(size - 1, excess), precise)
    return is_large.select(result + math.log(2), result).intrinsic("copysign", x)
