"""The pass that transforms and measures a block, against plain NumPy."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_e4dvar.analysis.frames import on_frame, transform_and_measure, with_means
from hpc_e4dvar.analysis.inflation import rotations


@settings(max_examples=20)
@given(
    st.integers(2, 70),
    st.booleans(),
    st.integers(1, 3),
    st.sampled_from([1, 40, 5000]),
    st.booleans(),
)
def test_one_pass_gives_the_runs_and_their_moments(members, control, levels, rows, rotates):
    random, runs = np.random.default_rng(members), members + control
    before = 5 + random.standard_normal((runs, levels, rows))
    before[:, 0, 0] = 1e5 / 3  # a value on which all runs agree
    matrix = random.standard_normal((runs, runs))
    matrix += (1 - matrix.sum(axis=1, keepdims=True)) / runs
    rotation = rotations(random.standard_normal((members - 1,) * 2)) if rotates else np.eye(members)
    after = np.tensordot(matrix, before, 1)
    after[:members] = np.tensordot(rotation, after[:members], 1)

    block, found = before.copy(), np.empty((4, levels, rows))
    turn = on_frame(rotation, 1.0) if rotates else None
    transform_and_measure(
        block, with_means(on_frame(matrix, 1.0), members, turn), members, found, True
    )
    np.testing.assert_allclose(block, after, atol=1e-8)
    for (centre, spread), values in ((found[:2], before), (found[2:], after)):
        expected = values[-1] if control else values.mean(axis=0)
        np.testing.assert_allclose(centre, expected, atol=1e-8)
        np.testing.assert_allclose(spread, values[:members].std(axis=0, ddof=1), atol=1e-8)
    assert (block[:, 0, 0] == 1e5 / 3).all()
    assert not found[1::2, 0, 0].any()
