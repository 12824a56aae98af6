"""What is written into a model's file is what the model reads, or the failure is loud."""

import errno
import os
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from member_files import copier, save_records
from numpy.testing import assert_allclose, assert_array_equal
from programs import launched
from setups import write_table

import hpc_e4dvar
from hpc_e4dvar.coupling.external import External
from hpc_e4dvar.disk import advice
from hpc_e4dvar.disk.files import write_text, writing
from hpc_e4dvar.errors import InputError, ModelFailure, RunError
from hpc_e4dvar.experiment.files.analyze import analyze_files
from hpc_e4dvar.formats.netcdf.members import open_member
from hpc_e4dvar.formats.netcdf.writes import Write
from hpc_e4dvar.storage.folder import locked

FORMS = [
    "NETCDF3_CLASSIC",
    "NETCDF3_64BIT_OFFSET",
    "NETCDF3_64BIT_DATA",
    "NETCDF4_CLASSIC",
    "NETCDF4",
]
STORAGES = [
    ("f8", {}, 0),
    ("f4", {}, 1e-5),
    ("i4", {}, 0.5),
    ("i2", {"scale_factor": -0.01, "add_offset": 5.0}, 0.005),
    ("i1", {"_Unsigned": "true", "scale_factor": 0.1}, 0.05),
]
NEW = np.array([14.321, 15.678, 20.04])


def case(folder, spread=1.0):
    table = write_table(folder.parent / "o.csv", "step,x,value,error", [(1, 1, 5, 0.1)])
    return {
        "model": {"name": "external"} | copier(str(folder)),
        "window": {"steps": 1},
        "ensemble": {"size": 4, "spread": spread},
        "observations": {"files": [str(table)]},
    }


@pytest.fixture
def template(tmp_path):
    (tmp_path / "template").mkdir()
    return tmp_path / "template"


def write_last(path, values):
    with open_member(path, ["u"], "key", writable=True) as file:
        file.write(file.grid, np.array([values], float), slice(-1, None))
    return file


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("records", "unlimited"),
    [(1, ["time"]), (3, ["time"]), (1, []), (3, []), (None, []), (None, ["x"])],
)
def test_the_library_reads_what_was_written(tmp_path, form, records, unlimited):
    for kind, attributes, precision in STORAGES:
        path = save_records(tmp_path / "m.nc", form, records, unlimited, kind, **attributes)
        write_last(path, NEW)
        with netCDF4.Dataset(path) as file:
            found = file["u"][:].reshape(-1, 3)
        assert len(found) == (records or 1)
        assert_allclose(found[-1], NEW, rtol=0, atol=precision)
        assert_allclose(found[:-1], np.tile([1, 2, 3], (len(found) - 1, 1)))


@pytest.mark.parametrize(
    ("keys", "precision"),
    [
        ({"unlimited": ["time", "x"]}, 0),
        ({"order": ("x", "time")}, 0),
        ({"kind": ">f8", "options": {"endian": "big", "compression": "zlib"}}, 0),
        ({"options": {"least_significant_digit": 1}}, 0.05),
        ({"options": {"significant_digits": 3}}, 0.05),
        ({"options": {"significant_digits": 3, "quantize_mode": "GranularBitRound"}}, 0.05),
        ({"options": {"significant_digits": 9, "quantize_mode": "BitRound"}}, 0.02),
        ({"options": {"fill_value": NEW[0]}}, 1e-14),
    ],
)
def test_what_only_netcdf4_can_store(tmp_path, keys, precision):
    path = save_records(tmp_path / "m.nc", records=2, **keys)
    write_last(path, NEW)
    with netCDF4.Dataset(path) as file:
        found = file["u"][:, 1] if "order" in keys else file["u"][1]
    assert_allclose(found.filled(np.nan), NEW, rtol=0, atol=precision)


@pytest.mark.slow
def test_a_run_with_unlimited_time_equals_one_with_fixed_time(tmp_path, template):
    fits = []
    for unlimited in (["time"], []):
        save_records(template / "input.nc", "NETCDF3_CLASSIC", unlimited=unlimited)
        result = hpc_e4dvar.run(case(template), tmp_path / "out", overwrite=True)
        fits.append(result.summary["fit"]["assimilated"])
    assert fits[0] == fits[1]
    assert fits[0]["analysis"] < 0.2 * fits[0]["background"]


def test_a_file_with_no_records_is_refused(template):
    save_records(template / "input.nc", records=0)
    with pytest.raises(InputError, match="'u' has no records"):
        External(**copier(template))


def test_a_write_that_the_library_drops_ends_the_run(tmp_path, template, monkeypatch):
    save_records(template / "input.nc")
    monkeypatch.setattr(Write, "make", lambda *_: None)
    with pytest.raises(RunError, match=r"input\.nc .* 'u' does not read back .* 3 of 3 points"):
        hpc_e4dvar.run(case(template), tmp_path / "out")


def test_the_valid_range_bounds_the_state_and_no_value_is_clipped_unseen(template):
    save_records(template / "input.nc", kind="i2", scale_factor=0.1, valid_min=np.int16(5))
    model = External(**copier(template, lower={"u": -1}))
    assert (model.variables[0].lower, model.variables[0].upper) == (0.5, np.inf)
    assert_allclose(launched(model, [0.5, 2, 3000]), [0.5, 2, 3000])
    with pytest.raises(ModelFailure, match=r"'u' runs from 1 to 4000, .* cannot hold 1 of"):
        launched(model, [1, 2, 4000])
    model.close()


def test_a_date_is_stored_or_refused(tmp_path):
    path = save_records(tmp_path / "m.nc", records=2, clock="i4")

    def set_date(**parts):
        with writing(path), open_member(path, ["u"], "key", writable=True) as file:
            file.set_last_date(file.times.dates[0].replace(**parts), 4800)

    set_date(hour=4)
    with pytest.raises(RunError, match="cannot hold the date 2020-01-01 05:20:00"):
        set_date(hour=5, minute=20)
    with netCDF4.Dataset(path) as file:
        assert_array_equal(file["time"][:], [0, 4])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "spread", "told"), [("i4", 0.2, 1), ("f4", 1e-7, 1), ("f4", 0.2, 0), ("i4", 500, 0)]
)
def test_storage_that_spoils_the_perturbations_is_named(
    tmp_path, template, capsys, kind, spread, told
):
    save_records(template / "input.nc", kind=kind)
    notes = hpc_e4dvar.run(case(template, spread), tmp_path / "out").summary["notes"]
    assert capsys.readouterr().err.count("'u' is stored in steps of") == told
    assert any("stored as integers" in note for note in notes) == (kind == "i4")


@pytest.mark.parametrize(("change", "coarse"), [(0.3, {"u": 1}), (30.3, {}), (1e-15, {})])
def test_a_change_that_rounding_spoils_is_recorded(tmp_path, change, coarse):
    path = save_records(tmp_path / "m.nc", kind="i2")
    assert write_last(path, np.array([1, 2, 3]) + change).coarse == coarse


def failure(error, path=Path("result.nc")):
    with pytest.raises(RunError) as caught, writing(path):
        raise error
    return str(caught.value)


@pytest.mark.parametrize(
    ("name", "cure"),
    {
        "ENOSPC": "Free some space",
        "EDQUOT": "your quota",
        "EACCES": "permissions",
        "EROFS": "may write to",
        "ENOENT": "folder exists",
        "ENOTDIR": "is a file",
        "ENAMETOOLONG": "shorter",
        "EFBIG": "ulimit -f",
        "EMFILE": "ulimit -n",
        "EIO": "administrator",
        "ESTALE": "another node",
        "EAGAIN": "locked",
        "ENOLCK": "HDF5_USE_FILE_LOCKING",
    }.items(),
)
def test_advice_fits_the_cause_however_it_is_given(name, cure):
    code = getattr(errno, name)
    for error in (OSError(code, "x"), OSError(os.strerror(code)), OSError(f"no (errno = {code})")):
        message = failure(error)
        assert os.strerror(code) in message
        assert cure in message
        assert ("space" in message) == (name == "ENOSPC")


def test_a_library_error_is_put_down_to_the_disk_only_if_that_is_full(monkeypatch):
    error = OSError(-101, "NetCDF: HDF error")
    assert "NetCDF: HDF error. The library gives no cause" in failure(error)
    assert "nccopy" in failure(OSError(-62, "NetCDF: One or more variable sizes violate format"))
    usage = advice.shutil.disk_usage(".")._replace(free=0)
    monkeypatch.setattr(advice.shutil, "disk_usage", lambda _: usage)
    assert "its disk is full. Free some space" in failure(error)


def test_real_failures_get_their_own_advice(tmp_path):
    (tmp_path / "file").touch()
    for name, cure in (("gone/a", "folder exists"), ("file/a", "is a file"), ("a" * 300, "short")):
        with pytest.raises(RunError, match=cure):
            write_text(tmp_path / name, "")
    with pytest.raises(InputError, match="shorter"), locked(tmp_path / ("a" * 300)):
        pass


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_analysed_copies_with_unlimited_time_hold_the_kalman_mean(tmp_path, form):
    for number in range(3):
        with netCDF4.Dataset(
            save_records(tmp_path / f"m{number}.nc", form, records=2), "r+"
        ) as file:
            file["u"][:2] = np.full((2, 3), number)
    table = write_table(tmp_path / "o.csv", "time,x,value,error", [("2020-01-01T01:00", 1, 5, 1)])
    keys = {
        "ensemble": {"files": [str(tmp_path / "m*.nc")], "variables": ["u"]},
        "observations": {"files": [str(table)]},
    }
    analyze_files(keys, tmp_path / "out")
    copies = []
    for path in (tmp_path / "out" / "analysis").iterdir():
        with netCDF4.Dataset(path) as file:
            copies.append(file["u"][:])
    assert_allclose(np.mean(copies, axis=0), np.full((2, 3), 3.0))  # halfway from 1 to 5
