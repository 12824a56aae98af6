"""What `check` says of an external program, against what `run` then does."""

import re

import pytest
from launching import load
from numpy.testing import assert_allclose
from programs import canal_case, launches

from hpc_e4dvar import InputError, run
from hpc_e4dvar.studies.check.command import check

pytestmark = pytest.mark.slow
HISTORY = {
    "model.history": True,
    "model.variables": [],
    "model.diagnostics": ["level"],
    "fields.level": {"output": "levels.bin", "dtype": ">f8", "shape": {"x": 6}},
    "parameters": {"estimate": ["wind"], "spread": {"wind": 0.3}},
}
FROM_0 = HISTORY | {"model.restart": False, "model.carry": None}
#: Observed at steps 3, 6 and 9, so the windows stop at 2, at 3 and 4, and at 6.
SPARSE = {"method.snapshots": "observed", "output.every": 0, "observations": None}
SPARSE |= {"twin": {"error": 0.1, "every": 3}}


@pytest.mark.parametrize(
    ("keys", "carried", "counts"),
    [
        ({}, "clock.out as clock.in", [2, 2, 2]),
        (SPARSE, "clock.out as clock.in", [1, 2, 1]),
        (HISTORY, "clock.out as clock.in", [1, 1, 1]),
        (HISTORY | {"window.shift": 1}, "clock.out as clock.in", [2, 2, 2]),
        (FROM_0, "Nothing is carried", [1, 1, 1]),
    ],
)
def test_the_account_counts_the_launches_of_a_run(tmp_path, keys, carried, counts):
    case, lines = canal_case(tmp_path), []
    check(case, keys, lines.append)
    text = "\n".join(lines)
    assert carried in text
    assert "warning" not in text
    assert ("analysed       no variable" in lines) == ("model.variables" in keys)
    told = re.findall(r"(?:A window takes|The fewest is) (\d+)", text)
    assert list(map(int, told)) == sorted(set(counts), reverse=True)
    (tmp_path / "log").unlink()
    run(case, tmp_path / "out", overrides=keys)
    assert len(launches(tmp_path, "free")) == sum(counts)


def test_a_file_that_is_not_carried_is_a_fault(tmp_path):
    keys = {"model.carry": {"end_*.bin": "start_{step:04d}.bin"}}
    with pytest.raises(InputError, match=r"stops and starts again differs.*model\.carry"):
        check(canal_case(tmp_path), keys, print)


def test_the_account_tells_how_a_parameter_is_estimated(tmp_path):
    keys = HISTORY | {"fields.wind.transform": "log", "parameters.time_scale": {"wind": 24}}
    lines = []
    check(canal_case(tmp_path), keys | {"window.count": 1}, lines.append)
    assert "estimated      wind (1 value, as its log, red noise over 24 steps)" in lines


def test_modes_span_the_diagnostics_where_no_variable_is_analysed(tmp_path):
    """One parameter makes one mode, so truncation must lose nothing."""
    case, found = canal_case(tmp_path), []
    for name, keys in (("all", {}), ("most", {"method.energy": 0.99})):
        result = run(case, tmp_path / name, overrides=FROM_0 | keys | {"window.count": 1})
        assert not any("no spread" in warning for warning in result.summary["warnings"])
        found.append(load(tmp_path / name).wind_analysis.values)
    assert_allclose(*found)
