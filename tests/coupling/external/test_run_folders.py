"""The files of a run's folder: their formats, what is linked, and what is left alone."""

import h5py
import netCDF4
import numpy as np
import pytest
from member_files import line, save
from numpy.testing import assert_array_equal
from programs import launched
from setups import write_table

import hpc_e4dvar
from hpc_e4dvar.config.fields import FieldSection
from hpc_e4dvar.coupling.external import External
from hpc_e4dvar.coupling.external.template import LARGE
from hpc_e4dvar.coupling.roster import Role, Run
from hpc_e4dvar.coupling.runs import Needs
from hpc_e4dvar.errors import InputError, ModelFailure, RunError
from hpc_e4dvar.formats.fields import Fields

STAY = "cp input.nc output.nc"
LAYOUT = """
import numpy as np

class Layout:
    def read(self, folder):
        return {"v": np.fromfile(folder / "state", count=3)}

    def write(self, folder, values):
        with open(folder / "state", "r+b") as file:
            file.write(values["v"].tobytes())
"""


@pytest.fixture
def template(tmp_path):
    (tmp_path / "template").mkdir()
    save(tmp_path / "template/input.nc", [1, 2, 3], axes=line(3))
    return tmp_path / "template"


@pytest.fixture
def build(tmp_path, template):
    """Makes a model of a shell script, whose $1 is the test's folder."""
    models = []

    def build(script, fields=None, **keys):
        sections = {name: FieldSection(**own) for name, own in (fields or {}).items()}
        keys = {"variables": ["v"], "template": template, "workspace": tmp_path / "work"} | keys
        words = ["sh", "-c", script, "sh", str(tmp_path)]
        models.append(External(command=words, fields=Fields(sections), **keys))
        return models[-1]

    yield build
    for model in models:
        model.close()


def chained(model, *changes):
    """One run's values after a step for each of `changes`, which is added beforehand."""
    values = model.initial_state()[None]
    runs = model.start([Run(7, Role.MEMBER)], values, Needs(), lambda _: {})
    for step, change in enumerate(changes):
        values += change
        for _, error in runs.advance(slice(0, 1), step, step + 1, False):
            raise error.__cause__
    return values[0].tolist()


def test_a_state_spans_files_of_every_format(tmp_path, template, build):
    with netCDF4.Dataset(template / "groups.nc", "w") as file:
        file.createDimension("n", 2)
        file.createGroup("sea").createVariable("s", "f8", ["n"])[:] = [4, 5]
    with h5py.File(template / "core.h5", "w") as file:
        file["core/temp"], file["core/hidden"] = [6.0, 7.0], [-1.0, -2.0]
    (template / "raw.bin").write_bytes(b"head" + np.array([8, 9], ">f4").tobytes())
    (template / "array.txt").write_text("# kept\n10 11\n")
    (template / "table.csv").write_text("name,depth\na,12\nb,13\n")
    fields = {
        "salt": {"input": "groups.nc", "path": "sea/s"},
        "temp": {"input": "core.h5", "path": "core/temp"},
        "raw": {"input": "raw.bin", "dtype": ">f4", "header": 4},
        "text": {"input": "array.txt"},
        "depth": {"input": "table.csv"},
    }
    carry = {own["input"]: own["input"] for own in fields.values()} | {"output.nc": "input.nc"}
    script = f'{STAY}; touch *; cp core.h5 raw.bin array.txt table.csv "$1"'
    model = build(script, fields, variables=["v", *fields], carry=carry)
    assert chained(model, 1, 0.5) == list(np.arange(13) + 2.5)
    with h5py.File(tmp_path / "core.h5") as file:
        assert_array_equal([file["core/temp"], file["core/hidden"]], [[7.5, 8.5], [-1, -2]])
    assert (tmp_path / "raw.bin").read_bytes() == b"head" + np.array([9.5, 10.5], ">f4").tobytes()
    assert (tmp_path / "array.txt").read_text() == "# kept\n11.5 12.5\n"
    assert (tmp_path / "table.csv").read_text() == "name,depth\na,13.5\nb,14.5\n"


def test_a_text_array_may_come_back_as_raw_binary(tmp_path, template, build):
    (template / "start.dat").write_text("1 2\n")
    (template / "later").write_bytes(b"head" + np.array([5, 6], "<f4").tobytes())
    keys = {"input": "start.dat", "output": "heads", "dtype": "<f4", "header": 4}
    model = build('cp later heads; cat start.dat >> "$1/log"', {"v": keys})
    assert chained(model, 0, 0.5) == [5, 6]
    assert (tmp_path / "log").read_text() == "1 2\n5.5 6.5\n"


def test_a_program_that_goes_by_a_stale_date_in_hdf5_fails(template, build):
    for name, hour in {"input": 5, "later": 6}.items():
        with h5py.File(template / f"{name}.h5", "w") as file:
            file["v"], file["time"] = [[1.0, 2, 3]], [float(hour)]
            file["time"].attrs["units"] = "hours since 2020-01-01"
            file["time"].make_scale("time")
            file["v"].dims[0].attach_scale(file["time"])
    model = build("cp later.h5 out.h5", input="input.h5", output="out.h5", step_seconds=3600)
    assert chained(model, 0) == [1, 2, 3]
    with pytest.raises(ModelFailure, match=r"06:00:00, not .* 07:00:00\. .* in model\.carry"):
        chained(model, 0, 0)


def test_a_run_that_is_left_alone_finds_the_very_bytes_that_it_wrote(tmp_path, template, build):
    (template / "in.txt").write_text("1.0E+00  2.0E+00\n")
    script = 'cat in.txt >> "$1/log"; echo " 3.10E-01 4.D0" > out.txt'
    model = build(script, input="in.txt", output="out.txt", carry={"out.txt": "in.txt"})
    assert chained(model, 0, 0) == [0.31, 4]
    assert (tmp_path / "log").read_text() == "1.0E+00  2.0E+00\n 3.10E-01 4.D0\n"


def test_a_carried_folder_keeps_its_names_and_placeholders_are_filled_anew(
    tmp_path, template, build
):
    (template / "run").mkdir()
    (template / "run/settings").write_text("{step}\n")
    script = f'{STAY}; touch run/tile.{{step}}; echo $(cat run/settings) run/t* >> "$1/log"'
    chained(build(script, carry={"run": "run"}, substitute=["run/settings"]), 0, 0)
    assert (tmp_path / "log").read_text() == "0 run/tile.0\n1 run/tile.0 run/tile.1\n"


@pytest.mark.parametrize(
    ("script", "keys", "message"),
    [
        (STAY, {"carry": {"memory.out": "memory.in"}}, "wrote no memory.out, which model.carry"),
        (f"{STAY}; touch m1 m2", {"carry": {"m*": "memory"}}, "must match once, .* m1, m2"),
        ("touch a.nc b.nc", {"output": "*.nc"}, r"\*.nc must match once, and it wrote a.nc, b.nc"),
    ],
)
def test_a_missing_or_doubtful_file_is_a_failure(build, script, keys, message):
    with pytest.raises(ModelFailure, match=message):
        chained(build(script, **keys), 0)


def test_a_new_gap_is_a_failure_unless_gaps_are_declared(template, build):
    save(template / "input.nc", [1, 2, 3], axes=line(3), _FillValue=-9)
    save(template / "dry.nc", [1, -9, 3], axes=line(3), _FillValue=-9)
    script, carry = "cp dry.nc output.nc", {"output.nc": "input.nc"}
    with pytest.raises(ModelFailure, match=r"at 1 of 3 points\. .* fields\.v\.missing"):
        chained(build(script, carry=carry), 0)
    model = build(script, {"v": {"missing": np.nan}}, carry=carry)
    assert_array_equal(chained(model, 0, 1), [1, np.nan, 3])


def test_a_date_as_text_is_set_in_a_carried_file_whose_name_has_the_date(tmp_path, template, build):
    with netCDF4.Dataset(template / "rst_2020-02-28_18", "w") as file:
        for name, length in {"Time": None, "DateStrLen": 19, "x": 3}.items():
            file.createDimension(name, length)
        file.createVariable("Times", "S1", ["Time", "DateStrLen"])[0] = list("2020-02-28_18:00:00")
        file.createVariable("v", "f8", ["Time", "x"])[0] = [1, 2, 3]
    start, end = "rst_{start:%Y-%m-%d_%H}", "rst_{end:%Y-%m-%d_%H}"
    keys = {"input": start, "output": end, "carry": {end: start}, "step_seconds": 21600}
    model = build(f'cp {start} {end}; cp {start} "$1"', **keys)
    assert chained(model, 1, 1) == [3, 4, 5]
    with netCDF4.Dataset(tmp_path / "rst_2020-02-29_00") as file:
        assert file["Times"][0].tobytes() == b"2020-02-29_00:00:00"


def test_a_history_is_matched_by_its_dates(template, build):
    for name, hours in {"input": [5], "history": [4, 5, 6, 7, 8]}.items():
        axes = {"time": (hours, {"units": "hours since 2020-01-01"})} | line(3)
        save(template / f"{name}.nc", [[hour] * 3 for hour in hours], axes=axes)
    model = build("cp history.nc output.nc", history=True, step_seconds=3600)
    assert launched(model, [0, 0, 0], 1, 1).tolist() == [7, 7, 7]
    with pytest.raises(ModelFailure, match="no record for 2020-01-01 09:00:00"):
        launched(model, [0, 0, 0], 0, 4)


def test_a_large_file_is_linked_and_a_model_that_writes_to_it_spoils_nothing(
    tmp_path, template, build
):
    (template / "big").write_bytes(bytes(LARGE))
    script = 'echo $(readlink big) $(wc -c < big) >> "$1/log"; [ {step} = 1 ] && echo >> big'
    chained(build(f"{script}; {STAY}"), 0, 0, 0)
    first, second, third = map(str.split, (tmp_path / "log").read_text().splitlines())
    assert first == second == [first[0], str(LARGE)]
    assert third[1:] == [str(LARGE)]
    assert (template / "big").stat().st_size == LARGE


def test_a_large_carried_file_is_moved_and_the_spent_ones_go(tmp_path, template, build):
    (template / "memory.in").write_bytes(bytes(LARGE))
    script = f'{STAY}; cp memory.in memory.out; ls -i memory.in memory.out >> "$1/log"'
    count = 'find .. -size +100k 2> /dev/null | wc -l >> "$1/counts"'
    chained(build(f"{script}; {count}", carry={"memory.out": "memory.in"}), *[0] * 6)
    inodes = (tmp_path / "log").read_text().split()[::2]
    assert inodes[1:-1:2] == inodes[2::2]
    assert max(map(int, (tmp_path / "counts").read_text().split())) <= 3


def test_a_file_that_is_read_only_is_never_copied_unless_that_is_asked(tmp_path, template, build):
    (template / "big").write_bytes(bytes(LARGE))
    (template / "big").chmod(0o444)
    script = f'readlink big > "$1/log"; {STAY}'
    chained(build(script), 0)
    assert (tmp_path / "log").read_text() == f"{template / 'big'}\n"
    chained(build(script, copy=["b*"]), 0)
    assert not (tmp_path / "log").read_text()
    with pytest.raises(RunError, match=r"big has changed .* model\.copy"):
        chained(build(f"chmod u+w big; echo >> big; {STAY}"), 0)


def test_a_layout_reads_and_writes_a_large_file_but_not_its_land(tmp_path, template, build):
    (tmp_path / "layout.py").write_text(LAYOUT)
    original = np.array([-7.0, 2, 3]).tobytes() + bytes(LARGE)
    (template / "state").write_bytes(original)
    mask = f"{write_table(tmp_path / 'cells.csv', 'wet', [(0,), (1,), (1,)])}:wet"
    keys = {"files": f"{tmp_path}/layout.py:Layout", "fields": {"v": {"mask": mask}}}
    assert chained(build('touch state; cp state "$1"', **keys), 1, 1) == [4, 4, 5]
    assert np.fromfile(tmp_path / "state", count=3).tolist() == [-7, 4, 5]
    assert (template / "state").read_bytes() == original
    with pytest.raises(ModelFailure, match="wrote nothing"):
        chained(build("true", **keys), 1)
    with pytest.raises(InputError, match=r"read\(\) gives no 'w'"):
        build("true", files=keys["files"], variables=["w"])


@pytest.mark.slow
def test_a_restart_that_is_not_carried_gets_a_warning(tmp_path, template):
    for name, hidden in {"input": 0, "later": 1}.items():
        with netCDF4.Dataset(save(template / f"{name}.nc", [1, 2, 3], axes=line(3)), "a") as file:
            file.createVariable("tendency", "f8", ["x"])[:] = hidden
    model = {"name": "external", "template": str(template), "variables": ["v"]}
    model["command"] = ["cp", "later.nc", "output.nc"]
    case = {"window": {"steps": 1, "count": 1}, "ensemble": {"size": 2, "spread": 1}}
    case["twin"] = {"error": 1}
    for number, keys in enumerate([{}, {"carry": {"output.nc": "input.nc"}}]):
        found = hpc_e4dvar.run(case | {"model": model | keys}, tmp_path / f"out{number}")
        assert any("changes tendency" in own for own in found.summary["warnings"]) == (not keys)
