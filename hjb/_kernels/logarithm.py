"""The logarithm as a series, because a loop that calls the library's does not vectorise."""

import math

import numpy as np

from hjb._compile.jit import inline

_ATANH = tuple(1 / k for k in range(17, 0, -2))


@inline
def odd_series(coefficients: tuple[float, ...], x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * (x * x) + coefficient
    return total * x


@inline
def logarithm(value: float) -> float:
    bits = np.float64(value).view(np.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # the constant is the bits of sqrt(1/2)
    near_one = np.int64(bits - (exponent << 52)).view(np.float64)
    return exponent * math.log(2.0) + 2 * odd_series(_ATANH, (near_one - 1) / (near_one + 1))
