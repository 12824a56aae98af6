"""Powers in plain arithmetic, which the compiler can vectorise where it cannot a call to libm."""

import math

import numpy as np

from hpc_e4dvar.compiled import kernel

# Coefficients, highest first: log₂((1+s)/(1−s))/s in s², and 2ˣ in x.
LOG2_SERIES = np.array([2 / math.log(2) / (2 * n + 1) for n in range(9, -1, -1)])
EXP2_SERIES = np.array([math.log(2) ** n / math.factorial(n) for n in range(12, -1, -1)])

SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which lands in the lowest bits


@kernel(forceinline=True)
def power(base: float, exponent: float) -> float:
    """A positive `base` to the `exponent`, to about 13 digits, held within about 2^±1000."""
    bits = np.float64(base).view(np.int64)
    octave = (bits - SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (octave << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = LOG2_SERIES[0]
    for n in range(1, len(LOG2_SERIES)):
        series = series * (s * s) + LOG2_SERIES[n]

    log2 = min(max(exponent * (np.int32(octave) + s * series), -1000.0), 1000.0)
    rounded = np.float64(log2 + ROUNDER)
    fraction = log2 - (rounded - ROUNDER)
    series = EXP2_SERIES[0]
    for n in range(1, len(EXP2_SERIES)):
        series = series * fraction + EXP2_SERIES[n]
    return series * np.int64((rounded.view(np.int64) + 1023) << 52).view(np.float64)
