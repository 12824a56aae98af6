"""The checksum of records, which any ranks add up in any stretches."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_e4dvar.storage.shared import checksum


@settings(max_examples=25)
@given(st.sampled_from(["i1", "i2", "f4", "f8"]), st.integers(0, 13_000), st.integers(0, 13_000))
def test_stretches_add_up_to_the_sum_of_words_by_their_positions(kind, count, cut):
    values = np.frombuffer(np.random.default_rng(count).bytes(count * int(kind[1])), kind)
    words = values.view(f"u{min(values.itemsize, 4)}").tolist()
    expected = sum(position * word for position, word in enumerate(words, 1))
    assert (checksum(values[:cut], 0) + checksum(values[cut:], cut) - expected) % 2**64 == 0
