"""JAX's elementwise primitives on single values, with XLA's results in the edge cases.

LLVM leaves several cases undefined that XLA defines: integer division by zero, shifts by more than
the width, and floats that do not fit an integer.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_jax.compiler import elementary, special
from aoi_jax.compiler.ir import BOOL, FLOAT64, Value, type_name

_UINT64 = np.dtype(np.uint64)


def _as_integer(x: Value, kind: str) -> Value:
    """The same bits, as a signed ("i") or an unsigned ("u") number."""
    return x.cast("bitcast", np.dtype(f"{kind}{x.dtype.itemsize}"))


def convert(x: Value, new_dtype: Any) -> Value:
    """Like `x.astype(new_dtype)` in JAX."""
    old, new = x.dtype, np.dtype(new_dtype)
    if old == new:
        return x
    if new == BOOL:
        return x.differs_from(0)
    grows = new.itemsize > old.itemsize or old == BOOL
    if old.kind != "f" and new.kind != "f":
        return x.cast(("sext" if old.kind == "i" else "zext") if grows else "trunc", new)
    if old.kind != "f":
        return x.cast("sitofp" if old.kind == "i" else "uitofp", new)
    if new.kind == "f":
        return x.cast("fpext" if grows else "fptrunc", new)
    # A float that does not fit saturates, and NaN becomes 0.
    least, most = np.iinfo(new).min, np.iinfo(new).max
    whole = x.cast("fptosi" if new.kind == "i" else "fptoui", new)
    whole = (x >= most).select(most, (x <= least).select(least, whole))
    return x.is_nan().select(0, whole)


def _extreme(beats: Callable[[Value, Value], Value], x: Value, y: Value) -> Value:
    """The maximum or the minimum. It is NaN if either operand is, as in NumPy."""
    if y.is_never_nan:
        x, y = y, x
    better = beats(x, y).select(x, y)  # this is y if either is NaN
    if x.is_never_nan:
        return better
    bits = _as_integer(better, "i")  # setting every bit gives a NaN, and is quicker than a select
    return (bits | x.is_nan().cast("sext", bits.dtype)).cast("bitcast", x.dtype)


maximum = functools.partial(_extreme, operator.gt)
minimum = functools.partial(_extreme, operator.lt)


def _safe_divisor(x: Value, y: Value) -> Value:
    """`y`, or 1 where the integer division `x / y` would crash: by zero, or by overflow."""
    traps = y.equals(0)
    if x.dtype.kind == "i":
        traps = traps | (x.equals(np.iinfo(x.dtype).min) & y.equals(-1))
    return traps.select(1, y)


def _divide(x: Value, y: Value) -> Value:
    if x.dtype.kind == "f":
        return x / y
    # In XLA, an integer divided by zero has every bit set.
    return y.equals(0).select(~x.dtype.type(0), x / _safe_divisor(x, y))


def _remainder(x: Value, y: Value) -> Value:
    return y.equals(0).select(x, x % _safe_divisor(x, y))


def _shift_logical(shift: Callable[[Value, Value], Value], x: Value, count: Value) -> Value:
    if count.literal is not None and 0 <= count.literal < 8 * x.dtype.itemsize:
        bits = _as_integer(x, "u")
        return shift(bits, x.code.constant(count.literal, bits.dtype)).cast("bitcast", x.dtype)
    count = _as_integer(count, "u")
    shifted = (count < 8 * x.dtype.itemsize).select(shift(_as_integer(x, "u"), count), 0)
    return shifted.cast("bitcast", x.dtype)


def _shift_right_arithmetic(x: Value, count: Value) -> Value:
    count = _as_integer(count, "u").intrinsic("umin", 8 * x.dtype.itemsize - 1)
    return (_as_integer(x, "i") >> _as_integer(count, "i")).cast("bitcast", x.dtype)


def _leading_zeros(x: Value) -> Value:
    """Set every bit below the highest that is set, and count the bits that are still clear."""
    bits = _as_integer(x, "u")
    for doubling in range((8 * x.dtype.itemsize - 1).bit_length()):
        bits = bits | (bits >> 2**doubling)
    return (~bits).intrinsic("ctpop").cast("bitcast", x.dtype)


def _multiply_add(x: Value, y: Value, term: Value, signs: tuple[int, int] = (1, 1)) -> Value:
    """`x * y + term` with one rounding. `signs` are those of the product and of the term."""
    return (x if signs[0] > 0 else -x).intrinsic("fma", y, term if signs[1] > 0 else -term)


def _high_word_of_product(x: Value, y: Value) -> Value:
    """The upper half of the product of two uint32s.

    A CPU multiplies every other lane of a vector into 64 bits. LLVM would move the lanes apart
    first, which takes several times as long as doing the even and the odd lanes where they lie.
    """
    x, y = x.code.alike(x, y)
    if x.lanes == 1:
        return ((x.cast("zext", _UINT64) * y.cast("zext", _UINT64)) >> 32).cast("trunc", x.dtype)
    code, pairs = x.code, x.lanes // 2
    left, right = (
        code.value(f"bitcast {each} to {type_name(_UINT64, pairs)}", _UINT64, pairs)
        for each in (x, y)
    )
    products = (left & 0xFFFFFFFF) * (right & 0xFFFFFFFF), (left >> 32) * (right >> 32)
    even, odd = (
        code.value(f"bitcast {each} to {type_name(x.dtype, x.lanes)}", x.dtype, x.lanes)
        for each in products
    )
    upper_halves = (lane + x.lanes if lane % 2 else lane + 1 for lane in range(x.lanes))
    order = f"<{x.lanes} x i32> <{', '.join(f'i32 {lane}' for lane in upper_halves)}>"
    return code.value(f"shufflevector {even}, {odd}, {order}", x.dtype, x.lanes)


def _sign(x: Value) -> Value:
    x = (x > 0).select(1, x)
    return x if x.dtype.kind == "u" else (x < 0).select(-1, x)


def _select(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return which.select(cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = (which >= number).select(case, chosen)
    return chosen


def _integer_power(x: Value, y: int) -> Value:
    """By repeated squaring, in JAX's order, so that it rounds alike."""
    product = one = x.code.constant(1, x.dtype)
    for bit in reversed(f"{abs(y):b}"):
        if bit == "1":
            product = product * x
        x = x * x
    return one / product if y < 0 else product


def _in_total_order(compare: Callable[[Value, Value], Value], *operands: Value) -> Value:
    """Compare floats so that -NaN < -inf < -0 < 0 < inf < NaN."""

    def rank(x: Value) -> Value:
        bits = _as_integer(x, "i")
        return (bits < 0).select(bits ^ np.iinfo(bits.dtype).max, bits)

    return compare(*(rank(x) if x.dtype.kind == "f" else x for x in operands))


def _in_float64(function: Callable[..., Value], x: Value, *others: Value) -> Value:
    # The exponent of a power may be a whole number, which JAX first rounds to the base's type.
    operands = (convert(convert(operand, x.dtype), FLOAT64) for operand in (x, *others))
    return convert(function(*operands, precise=x.dtype == FLOAT64), x.dtype)


# A rule takes the operands, and the primitive's parameters by name.
RULES: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "mul_high": _high_word_of_product,
    "fma": _multiply_add,
    "fmuladd": _multiply_add,
    "div": _divide,
    "rem": _remainder,
    "neg": operator.neg,
    "abs": abs,
    "sign": _sign,
    "max": maximum,
    "min": minimum,
    "clamp": lambda least, x, most: minimum(maximum(x, least), most),
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "shift_left": functools.partial(_shift_logical, operator.lshift),
    "shift_right_logical": functools.partial(_shift_logical, operator.rshift),
    "shift_right_arithmetic": _shift_right_arithmetic,
    "population_count": lambda x: x.intrinsic("ctpop"),
    "clz": _leading_zeros,
    "eq": Value.equals,
    "ne": Value.differs_from,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq_to": functools.partial(_in_total_order, Value.equals),
    "lt_to": functools.partial(_in_total_order, operator.lt),
    "le_to": functools.partial(_in_total_order, operator.le),
    "is_finite": lambda x: abs(x) < math.inf,
    "select_n": _select,
    "convert_element_type": convert,
    "bitcast_convert_type": lambda x, new_dtype: x.cast("bitcast", np.dtype(new_dtype)),
    "floor": lambda x: x.intrinsic("floor"),
    "ceil": lambda x: x.intrinsic("ceil"),
    "round": lambda x, rounding_method: x.intrinsic(("round", "roundeven")[rounding_method]),
    "square": lambda x: x * x,
    "integer_pow": _integer_power,
    "sqrt": lambda x: x.intrinsic("sqrt"),
    "rsqrt": lambda x: 1 / x.intrinsic("sqrt"),
    "pow": functools.partial(_in_float64, elementary.power),
    **{
        name: functools.partial(_in_float64, getattr(elementary, name))
        for name in ("exp", "exp2", "expm1", "log", "log1p", "logistic", "tanh", "asinh")
    },
    **{
        name: functools.partial(_in_float64, getattr(special, name))
        for name in ("sin", "cos", "erf", "erfc", "lgamma")
    },
    "any_lane": Value.in_any_lane,
}


def identity_of(op: str, dtype: np.dtype) -> Any:
    """The identity element of an operation, which a reduction with it starts from."""
    if op in ("add", "or", "xor"):
        return 0
    if op == "mul":
        return 1
    if op == "and" or dtype == BOOL:
        return dtype.type(0) if op == "max" else ~dtype.type(0)
    if dtype.kind == "f":
        return -math.inf if op == "max" else math.inf
    return np.iinfo(dtype).min if op == "max" else np.iinfo(dtype).max
