"""Sound values take a short way through a packing, which must agree with the general one."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from hpc_e4dvar.formats.arrays.store import plain_packing


@pytest.mark.parametrize("kind", ["<f4", ">f4", "<f8", ">f8"])
@pytest.mark.parametrize("stated", [{}, {"_FillValue": 1.0}, {"valid_range": [-0.1, 2.1]}])
def test_a_value_is_stored_and_read_alike_whatever_stands_beside_it(kind, stated):
    packing, random = plain_packing(np.dtype(kind), stated), np.random.default_rng(0)
    awkward = [-0.1, 0.0, 0.5, 1 - 1e-12, 1.0, 1 + 1e-12, 2.1, 2.1 + 1e-9, 3.0, 1e39]
    for _ in range(100):
        values = random.choice(awkward, random.integers(1, 4))
        (alone, beyond), (beside, more) = map(packing.pack, (values, np.append(values, np.inf)))
        assert_array_equal(alone, beside[:-1])
        assert beyond == more - 1
        stored = values.clip(max=10).astype(kind)
        general = packing.unpack(np.append(stored, stored.dtype.type(np.nan)))[:-1]
        assert_array_equal(packing.unpack(stored.copy(), copy=False), general)
