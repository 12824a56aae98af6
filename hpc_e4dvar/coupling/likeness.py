"""Short stand-ins for values, which tell whether two are equal but for round-off.

Two kinds of processor may differ in the last bit of a sine, so a digest alone would part them.
"""

import hashlib
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

#: Values that are taken at once.
_STRETCH = 1 << 15
#: The share of all values' magnitudes by which sums may differ.
_ROUND_OFF = 1e-13


class Likeness(NamedTuple):
    """A `text` that changes whenever the value does.

    Numbers also have their `form`, which is their shape and where they are not finite, and
    `sums` of them with unlike weights, which are at most their `magnitude`.
    """

    text: str
    form: str = ""
    sums: tuple[float, ...] = ()
    magnitude: float = 0.0

    def matches(self, other: "Likeness") -> bool:
        """Whether the two stand for the same value."""
        if self.text == other.text or not self.form or self.form != other.form:
            return self.text == other.text
        gaps = np.abs(np.subtract(self.sums, other.sums))
        return bool(gaps.max() <= _ROUND_OFF * self.magnitude)


def likeness(value: Any) -> Likeness:
    """That of None, text, a truth value, a range, a number or an array of numbers."""
    if value is None or isinstance(value, str | bool | range):
        text = f"'{value}'" if isinstance(value, str) else str(value)
        return Likeness("unset" if value is None else text)
    array = np.asarray(float(value) if isinstance(value, Real) else value)
    random, digest, gaps = np.random.default_rng(0), hashlib.sha256(), hashlib.sha256()
    weights, sums, magnitude = (
        random.uniform(-1, 1, (3, min(array.size, _STRETCH))),
        np.zeros(3),
        0.0,
    )
    flags: Any = ["external_loop", "buffered", "zerosize_ok", "refs_ok"]
    for part in np.nditer(
        array, flags, op_dtypes=[float], order="C", casting="unsafe", buffersize=_STRETCH
    ):
        values = np.add(part, 0.0)  # equal numbers get equal bits: no -0, and one NaN
        values[np.isnan(values)] = np.nan
        digest.update(values.data)
        lacking = ~np.isfinite(values)
        gaps.update(np.packbits(lacking).tobytes() + values[lacking].tobytes())
        values[lacking] = 0.0
        squeezed = np.arcsinh(values)  # so that 1e30 hides nothing
        sums += weights[:, : len(values)] @ squeezed * random.uniform(0.5, 1, 3)
        magnitude += float(np.abs(squeezed).sum())
    text = f"an array of shape {array.shape} with digest {digest.hexdigest()[:12]}"
    if not array.ndim:
        text = repr(float(array) + 0.0).removesuffix(".0")
    return Likeness(text, f"{array.shape} {gaps.hexdigest()}", tuple(sums.tolist()), magnitude)
