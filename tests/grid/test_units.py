"""Units against their definitions, and the spellings that UDUNITS alone would misread."""

import numpy as np
import pytest

from hpc_e4dvar.grid.units import conversion, sea_depth


@pytest.mark.parametrize(
    ("number", "source", "target", "expected"),
    [
        (100, "cfs", "m3/s", 100 * 0.3048**3),
        (35, "PSU", "psu", 35),
        (35, "psu", "1e-3", 35),
        (35, "1", "PSS-78", 35),
        (2, "Sv", "m3 s-1", 2e6),
        (1, "nmi", "km", 1.852),
        (1, "MBAR", "Pa", 100),
        (6, "mm/6hr", "mm/h", 1),
        (2, "ins", "mm", 50.8),
        (215, "0.1 degC", "K", 294.65),
        (24, "°C/day", "K h-1", 1),
        (3, "umol/L", "mmol m-3", 3),
        (400, "ppmv", "mol mol-1", 4e-4),
        (1, "atm", "hPa", 1013.25),
        (1, "W/(m2 sr)", "mW m-2 sr-1", 1000),
    ],
)
def test_units_of_the_field(number, source, target, expected):
    assert conversion(source, target)(np.array(number)) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("ppmv", "kg kg-1"),
        ("mol/mol", "g/kg"),
        ("umol/mol", "m3/m3"),
        ("psu", "kg/kg"),
        ("ppt", "1"),
        ("Hz", "s"),
        ("months", "s"),
        ("years", "s"),
        ("degree", "1"),
        ("dBZ", "mm6 m-3"),
        ("hours since 2000-01-01", "s"),
        ("unknown", "1"),
        ("m/0", "m"),
    ],
)
def test_units_that_only_look_alike(source, target):
    assert conversion(source, target) is None


def test_an_error_converts_as_a_difference():
    assert conversion("degF", "K").difference(np.array(9.0)) == 5


def test_depth_meets_the_check_value_of_unesco():
    assert sea_depth(np.array(10000.0), 30.0) == pytest.approx(9712.653, abs=1e-3)
