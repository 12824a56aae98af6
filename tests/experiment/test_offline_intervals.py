"""`analyze` on files, with observations that are means or sums of the members' levels."""

import numpy as np
import pytest
from member_files import line
from numpy.testing import assert_allclose
from offline import analysed, case

from hpc_e4dvar.formats.table import Fate

AXES = {"time": ([0, 1, 3, 6], {"units": "hours since 2001-01-01"}), **line(2)}
MEMBERS = np.random.default_rng(2).normal(size=(6, 4, 2))
#: Hours, a statistic, and the weights that it gives the levels.
INTERVALS = [
    (0, 6, "mean", np.array([0.5, 1.5, 2.5, 1.5]) / 6),
    (2, 4, "mean", np.array([0, 1 / 4, 3 / 4 + 5 / 6, 1 / 6]) / 2),
    (0, 3, "sum", [0, 1, 1, 0]),
    (1, 6, "sum", [0, 0, 1, 1]),
    (2, 2, "point", [0, 0.5, 0.5, 0]),
]


@pytest.mark.parametrize("keys", [{}, {"method.name": "pod"}, {"localization.radius": 1e14}])
def test_the_analysis_is_the_kalman_update(tmp_path, keys):
    spans = [row[:3] for row in INTERVALS] + [(3, 7, "mean"), (4, 5, "sum")]
    rows = [(f"2001-01-01 0{a}:00", f"2001-01-01 0{b}:00", how, 0.25, 1, 2) for a, b, how in spans]
    config = case(tmp_path, MEMBERS, rows, "start,end,statistic,x,value,error", axes=AXES)
    members, seen, _ = analysed(config, keys)

    h = np.array([np.outer(row[3], [0.75, 0.25]).ravel() for row in INTERVALS])
    mean, covariance = MEMBERS.mean(axis=0).ravel(), np.cov(MEMBERS.reshape(6, -1).T)
    gain = covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + 4 * np.eye(len(h)))
    assert seen.fate.values.tolist() == [0] * 5 + [Fate.OUTSIDE_TIME] * 2
    assert_allclose(seen.background[:5], h @ mean)
    assert_allclose(members.mean(axis=0).ravel(), mean + gain @ (1 - h @ mean))
    assert_allclose(np.cov(members.reshape(6, -1).T), covariance - gain @ h @ covariance)
    assert seen.start[1] == np.datetime64("2001-01-01T02")
