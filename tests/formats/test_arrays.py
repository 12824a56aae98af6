"""Fields in an external program's own files."""

import struct

import h5py
import netCDF4
import numpy as np
import pytest
from scipy.io import FortranFile

from hpc_e4dvar.config.fields import FieldSection
from hpc_e4dvar.disk.advice import NotStored
from hpc_e4dvar.errors import InputError
from hpc_e4dvar.formats.arrays.choice import store_for
from hpc_e4dvar.formats.fields import Fields

NAN = np.nan
HEADS = np.arange(72.0).reshape(3, 2, 3, 4) / 8


class Field:
    def __init__(self, file, content=None, name="k", **keys):
        if content is not None:
            file.write_bytes(content if isinstance(content, bytes) else content.encode())
        self.file, self.store = file, store_for(name, FieldSection(**keys), file)
        self.variable = self.store.describe(file)

    def read(self, *records):
        return self.store.read(self.file, self.variable, *records)

    def write(self, values):
        self.store.write(self.file, self.variable, np.array(values, float).ravel())


def modflow(heads):
    return b"".join(
        struct.pack("<2i2d16s3i", 1, t + 1, 5.0, 5.0 * t, b"HEAD", 4, 3, k + 1) + layer.tobytes()
        for t, record in enumerate(heads)
        for k, layer in enumerate(record)
    )


@pytest.mark.parametrize("shape", [[2, 3, 4], [2, 12], {"layer": 2, "y": 3, "x": 4}])
def test_a_header_stands_before_each_layer(tmp_path, shape):
    field = Field(tmp_path / "a.hds", modflow(HEADS), dtype="<f8", shape=shape, header=52)
    assert np.array_equal(field.read(), HEADS.reshape(3, 24))
    assert all(axis.index for axis in field.variable.axes)
    new = HEADS.copy()
    new[-1, 1, 2] = -1
    field.write(np.where(new[-1] < 0, -1, NAN))
    assert field.file.read_bytes() == modflow(new)


def test_a_header_stands_before_each_record(tmp_path):
    data = b"title" + b"".join(b"x" * 10 + own.astype(">f4").tobytes() for own in HEADS)
    field = Field(tmp_path / "a", data, dtype=">f4", shape=[2, 3, 4], header=10, offset=5)
    assert np.array_equal(field.read(slice(1, None)), HEADS[1:].reshape(2, 24))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("marker", ["u4", "u8"])
@pytest.mark.parametrize(("piece", "shape"), [(24, [2, 3, 4]), (12, [2, 3, 4]), (24, None)])
def test_fortran_records_are_known_by_their_markers(tmp_path, order, marker, piece, shape):
    with FortranFile(tmp_path / "a", "w", order + marker) as file:
        for record in HEADS.reshape(-1, piece):
            file.write_record(record.astype(order + "f4"))
    field = Field(tmp_path / "a", dtype=order + "f4", shape=shape)
    assert np.array_equal(field.read(), HEADS.reshape(3, 24))
    field.write(-HEADS[0])
    with FortranFile(tmp_path / "a", "r", order + marker) as file:
        found = np.concatenate([file.read_reals(order + "f4") for _ in range(72 // piece)])
    assert np.array_equal(found, np.ravel([HEADS[0], HEADS[1], -HEADS[0]]))


def test_a_value_beyond_the_type_changes_nothing(tmp_path):
    field = Field(tmp_path / "a", np.ones(2, "<f4").tobytes(), dtype="<f4")
    with pytest.raises(NotStored, match="cannot hold 1 of"):
        field.write([2, 1e39])
    assert field.read().tolist() == [[1, 1]]


@pytest.mark.parametrize(
    "text",
    [
        "0.5 0.5 0.5\n-1e-101 20 3",
        "# K, in m/d\r\n3*0.5, -1.0D-101,\r\n2.E1 +3 ! 4 5\r\n",
        "\ufeffINTERNAL FACTOR 1.0\n 5.000E-01 .5 0.50-1.000-101\n\nLayer 2\n20\t3 /\n",
        "0.5;0.5;0.5\r-1e-101;20;3\r\x1a",
        "2*0.5 0.5-0.1e-100 20 3".encode("utf-16"),
    ],
)
def test_text_is_read_and_written_in_full(tmp_path, text):
    field = Field(tmp_path / "k.dat", text, shape=[2, 3])
    assert field.read().tolist() == [[0.5, 0.5, 0.5, -1e-101, 20, 3]]
    field.write([NAN, 1 / 3, NAN, np.pi, NAN, -1e300])
    assert field.read().tolist() == [[0.5, 1 / 3, 0.5, np.pi, 20, -1e300]]


def test_text_keeps_all_but_the_changed_numbers(tmp_path):
    field = Field(tmp_path / "k", b"t = 1 \xb0\r\n1 2\r\nt = 2\r\n 3.00  4.00 # end\r\n", shape=[2])
    field.write([NAN, 0.1])
    assert field.file.read_bytes() == b"t = 1 \xb0\r\n1 2\r\nt = 2\r\n 3.00  0.1 # end\r\n"


@pytest.mark.parametrize(
    "text",
    [
        "id,k,name\n1,0.5,a\n2,1.5,b\n",
        '# cells\r\nname;K (m/d)\r\n"a;b";0,5\r\n\r\nc;1,5\r\n',
        "  id    k\n   1  0.5\n   2  1.5",
        'id,,k\n1,,"0.5"\n2,,"1.5"\n',
    ],
)
def test_a_table_keeps_its_other_cells(tmp_path, text):
    field = Field(tmp_path / "k.csv", text)
    assert field.read().tolist() == [[0.5, 1.5]]
    field.write([NAN, 1.0625])
    expected = text.replace("1.5", "1.0625").replace("1,5", "1,0625")
    assert field.file.read_bytes() == expected.encode()


def test_an_hdf5_dataset_is_found_in_its_group(tmp_path):
    with h5py.File(tmp_path / "restart", "w") as file:
        file["core/temp"], file["core/salt"] = HEADS.astype(">f8"), HEADS
        file["core/temp"].attrs["units"] = np.bytes_("K")
    whole = Field(tmp_path / "restart", name="temp")
    assert (whole.variable.shape, whole.variable.units) == (HEADS.shape, "K")
    field = Field(tmp_path / "restart", path="/core/temp", shape={"z": 2, "y": 3, "x": 4})
    assert np.array_equal(field.read(slice(-1, None)), HEADS[2].reshape(1, -1))
    field.write([7] + [NAN] * 23)
    with h5py.File(tmp_path / "restart") as file:
        assert np.argwhere(file["core/temp"][()] != file["core/salt"]).tolist() == [[2, 0, 0, 0]]
    with pytest.raises(InputError, match=r"\[3, 2, 3, 4\], but 'k' has \[2, 4, 3\]"):
        Field(tmp_path / "restart", path="core/temp", shape=[2, 4, 3])


def test_a_netcdf_group_sees_the_coordinates_around_it(tmp_path):
    with netCDF4.Dataset(tmp_path / "state", "w") as file:
        for name, values in {"time": [0, 1], "x": [5, 7, 9]}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", (name,))[:] = values
        file["time"].units = "days since 2020-01-01"
        file.createVariable("/sea/state/T", "f8", ("time", "x"))[:] = [[1, 2, 3], [4, 5, 6]]
    field = Field(tmp_path / "state", path="sea/state/T")
    assert (field.variable.name, field.variable.axes[0].points.tolist()) == ("k", [5, 7, 9])
    field.write([0, NAN, 1])
    assert field.read().tolist() == [[1, 2, 3], [0, 5, 1]]
    assert field.store.dates(field.file).dates[1].day == 2


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (bytes(100), {"dtype": "<f8", "shape": [2, 3]}, "100 bytes.* takes 48"),
        (bytes(100), {}, "fields.k.dtype: a raw file needs it"),
        (bytes(100), {"dtype": "real"}, "'real' is no type"),
        (bytes(96), {"dtype": "f8", "path": "a"}, "fields.k.path"),
        ("1 2 3", {"shape": [2]}, "3 numbers, but 'k' has 2"),
        ("1 2 3", {"header": 4}, "fields.k.header"),
        ("1 2\n****** 3", {}, r"line 2: '\*+' is not a number"),
        ("1 2\n3 4x", {}, "line 2: '4x' is not a number"),
        ("1 2\nl.5 3\n4 5", {}, "line 2: there is text between"),
        ("n/a\n1\n2", {}, "line 1: 'n/a' is not a number"),
        ("1.5,#DIV/0!,2", {}, "'#DIV/0!' is not a number"),
        ("about 1.5 2\n3 4", {}, "line 1: a word stands before"),
        ("1,5 2,5", {}, "decimal mark"),
        ("1,5\n2,5", {"shape": [2]}, "decimal mark"),
        ("1.0,,2.0", {}, "left out"),
        ("999999999999*1", {}, "limit"),
        ("INTERNAL FACTOR 2.0\n1 2", {}, "multiplies"),
        ("# nothing", {}, "0 numbers"),
    ],
)
def test_what_cannot_be_read_is_refused(tmp_path, content, keys, message):
    with pytest.raises(InputError, match=message):
        Field(tmp_path / "k", content, **keys)


def described(file, **keys):
    field = Field(file, **keys)
    (variable,) = Fields({"k": FieldSection(**keys)}).describe([field.variable], file, -1)
    return variable


def test_references_reach_hdf5_datasets(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["core/k"], file["core/wet"], file["old/wet"] = HEADS[0], HEADS[0] > 1, HEADS[0] < 0
        file["grid/xt"], file["grid/yt"], file["grid/depth"] = [1, 2, 4, 8], [3, 5, 6], [5.0, 15]
    keys = {"x": f"{tmp_path}/a.h5:/grid/xt", "y": "yt", "mask": "wet", "vertical": "grid/depth"}
    variable = described(tmp_path / "a.h5", path="core/k", **keys)
    assert (variable.x.tolist(), variable.y.tolist()) == ([[[1, 2, 4, 8]]], [[[3], [5], [6]]])
    assert (variable.vertical.ravel().tolist(), variable.positive) == ([5, 15], "down")
    assert np.array_equal(variable.mask, HEADS[0] > 1)


@pytest.mark.parametrize("keys", [{}, {"longitude": "/sea/e", "latitude": "n"}])
def test_a_variable_in_a_group_is_placed_from_its_group(tmp_path, keys):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        sea = file.createGroup("sea")
        sea.createDimension("time", 2), sea.createDimension("point", 3)
        for name, units in {"e": "degrees_east", "n": "degrees_north"}.items():
            sea.createVariable(name, "f8", ("time", "point"))[:] = [[7, 3, 4 + (name == "n")]] * 2
            sea[name].units = units
        sea.createVariable("T", "f8", ("time", "point")).coordinates = "e n"
    variable = described(tmp_path / "a.nc", path="sea/T", **keys)
    assert variable.name == "k"
    assert (variable.longitude.tolist(), variable.latitude.tolist()) == ([7, 3, 4], [7, 3, 5])


def test_a_table_places_its_own_column(tmp_path):
    (tmp_path / "k.csv").write_text("east,north,k\n0,5,1\n3,4,2\n1,9,3\n")
    variable = described(tmp_path / "k.csv", x="east", y="north")
    assert (variable.x.tolist(), variable.y.tolist()) == ([0, 3, 1], [5, 4, 9])
