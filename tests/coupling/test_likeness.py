"""What the ranks compare of their models."""

import numpy as np
import pytest

from hpc_e4dvar.coupling.likeness import likeness

FIELD = np.sin(np.arange(70_000.0)).reshape(70, 1000)
FIELD[3, :2] = np.nan, 1e30


def changed(place, value):
    field = FIELD.copy()
    field[place] = value
    return field


def test_round_off_and_the_order_in_memory_make_no_difference():
    for same in (np.nextafter(FIELD, 2), np.asfortranarray(FIELD), np.pad(FIELD, 1)[1:-1, 1:-1]):
        assert likeness(FIELD).matches(likeness(same))
    assert likeness(0.3).matches(likeness(0.1 + 0.2))


@pytest.mark.parametrize(
    "other",
    [
        changed((69, 999), FIELD[69, 999] + 1e-5),
        changed((0, 0), np.nan),
        changed((3, 0), np.inf),
        FIELD[::-1],
        FIELD.reshape(1000, 70),
        None,
    ],
)
def test_anything_else_does(other):
    assert not likeness(FIELD).matches(likeness(other))
