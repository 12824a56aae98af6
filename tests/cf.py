"""The IOOS compliance checker, on local files and with its own table of standard names."""

import warnings

import netCDF4
import xarray as xr


def cf_errors(path):
    """What the checker counts as errors: the failures of high priority."""
    with warnings.catch_warnings(action="ignore"), netCDF4.Dataset(path) as file:
        from compliance_checker.base import BaseCheck
        from compliance_checker.cf.cf_1_10 import CF1_10Check
        from compliance_checker.suite import CheckSuite

        assert "standard_name_vocabulary" not in file.ncattrs()  # it would fetch that table
        suite = CheckSuite()
        suite.checkers = {"cf": CF1_10Check}
        results, crashes = suite.run_all(file, ["cf"], skip_checks=[])["cf"]
    assert not crashes
    assert len(results) > 5
    failed = (r for r in results if r.weight == BaseCheck.HIGH and r.value[0] < r.value[1])
    return [(result.name, result.msgs) for result in failed]


def assert_conforms(folder):
    """Both result files pass the checker, and xarray opens them with no warning."""
    for name in ("result.nc", "observations.nc"):
        assert cf_errors(folder / name) == []
        with warnings.catch_warnings(action="error"):
            xr.load_dataset(folder / name, engine="netcdf4")
