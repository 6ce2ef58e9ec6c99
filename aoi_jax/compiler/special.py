"""Sines, the error function and the log-gamma function, from plain arithmetic.

User models need these for a harvest that follows the day, for the Gaussian Q-function of a decoding
error, and for Poisson and binomial probabilities. As in `elementary`, everything works in float64.
"""

import math

from aoi_jax.compiler.elementary import exp, log, polynomial, product_error
from aoi_jax.compiler.ir import Value

# pi / 2 is the sum of these, to 160 bits.
_HALF_PI_PARTS = math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33
# Beyond this, the number of quarter turns in an angle is not found exactly.
_MAX_ANGLE = 1e14

_TRAPEZOID_STEP = 0.5  # The rule's error is exp(-(pi / step)^2), which is below 1e-17.
_ERF_SERIES_LIMIT = 0.5
_ERFC_UNDERFLOW = 30

_STIRLING_START = 10
# The coefficients B(2n) / (2n (2n - 1)) of Stirling's series, where B are Bernoulli's numbers.
_STIRLING_SERIES = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156


def _is_odd(whole: Value) -> Value:
    return (whole * 0.5).intrinsic("floor").differs_from(whole * 0.5)


def _shifted_sine(x: Value, quarter_turns: int, precise: bool) -> Value:
    """`sin(x + quarter_turns pi / 2)`, by Cody and Waite's reduction and Taylor's series."""
    turns = (x * (2 / math.pi)).intrinsic("roundeven")
    rest = x
    for part in _HALF_PI_PARTS:
        rest = turns.intrinsic("fma", -part, rest)
    terms = range(10 if precise else 6)
    sine = rest * polynomial(rest * rest, [(-1) ** n / math.factorial(2 * n + 1) for n in terms])
    cosine = polynomial(rest * rest, [(-1) ** n / math.factorial(2 * n) for n in terms])
    turns = turns + quarter_turns
    result = _is_odd(turns).select(cosine, sine)
    result = _is_odd((turns * 0.5).intrinsic("floor")).select(-result, result)
    return (abs(x) <= _MAX_ANGLE).select(result, math.nan)


def sin(x: Value, precise: bool) -> Value:
    return _shifted_sine(x, 0, precise)


def cos(x: Value, precise: bool) -> Value:
    return _shifted_sine(x, 1, precise)


def _erf_near_zero(x: Value) -> Value:
    series = [(-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(13)]
    return x * (2 / math.sqrt(math.pi)) * polynomial(x * x, series)


def _erfc_of_positive(x: Value, precise: bool) -> Value:
    """The trapezoid rule, with step h, for the integral that defines `erfc`.

        erfc(x) = (h x / pi) exp(-x^2) sum_n exp(-(n h)^2) / ((n h)^2 + x^2) - pole

    The sum is over all integers. The pole's term is `2 / (exp(2 pi x / h) - 1)` if `x < pi / h`.
    """
    step = _TRAPEZOID_STEP
    x = (x > _ERFC_UNDERFLOW).select(_ERFC_UNDERFLOW, x)
    square = x * x
    nodes = [(n * step) ** 2 for n in range(1, 14 if precise else 10)]
    total = sum(2 * math.exp(-node) / (square + node) for node in reversed(nodes)) + 1 / square
    gaussian = exp(-square, precise, -product_error(x, x))
    pole = 2 / (exp(x * (2 * math.pi / step), precise) - 1)
    return x * (step / math.pi) * total * gaussian - (x < math.pi / step).select(pole, 0)


def erf(x: Value, precise: bool) -> Value:
    far = (1 - _erfc_of_positive(abs(x), precise)).intrinsic("copysign", x)
    return (abs(x) < _ERF_SERIES_LIMIT).select(_erf_near_zero(x), far)


def erfc(x: Value, precise: bool) -> Value:
    tail = _erfc_of_positive(abs(x), precise)
    far = (x < 0).select(2 - tail, tail)
    return (abs(x) < _ERF_SERIES_LIMIT).select(1 - _erf_near_zero(x), far)


def _lgamma_of_positive(x: Value) -> Value:
    """Stirling's series. A small x is first raised, by `gamma(x + 1) = x gamma(x)`."""
    is_small = x < _STIRLING_START
    rising_product = math.prod((x + n for n in range(1, _STIRLING_START)), start=x)
    raised = is_small.select(x + _STIRLING_START, x)
    series = polynomial(1 / (raised * raised), _STIRLING_SERIES) / raised
    stirling = (raised - 0.5) * (log(raised, True) - 1) + (math.log(2 * math.pi) - 1) / 2 + series
    result = stirling - log(is_small.select(rising_product, 1), True)
    return (x.equals(1) | x.equals(2)).select(0, result)


def lgamma(x: Value, precise: bool) -> Value:
    """`ln |gamma(x)|`. Below 0 it uses the reflection `gamma(x) gamma(-x) = -pi / (x sin(pi x))`.

    Its terms cancel near x = 1 and 2, so it takes precise logarithms whatever `precise` is.
    """
    mirrored = _lgamma_of_positive(abs(x))
    sine = sin((x - x.intrinsic("roundeven")) * math.pi, True)
    reflected = math.log(math.pi) - log(abs(x), True) - log(abs(sine), True) - mirrored
    return abs(x).equals(math.inf).select(math.inf, (x < 0).select(reflected, mirrored))
