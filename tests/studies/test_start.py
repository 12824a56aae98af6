"""`init external` and `init bmi`: what they read, what they leave marked, and that it then runs."""

import os
import re
import shutil
import sys
import tomllib
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pytest
from launching import load

from hpc_e4dvar.cli.main import main
from hpc_e4dvar.config.blanks import MARK, blanks
from hpc_e4dvar.studies.start import probe
from hpc_e4dvar.studies.start.page import Page
from tests.toys import bmi

# The level decays towards a store, which counts the steps that the program has ever taken. It
# finds them by their offsets, since h5py is slow to import.
PROGRAM = """#!{python} -IS
import sys
data = memoryview(bytearray(open("start.h5", "rb").read()))
level, store = data[{level}:][:16].cast("d"), data[{store}:][:16].cast("q")
for cell in [0, 1] * int(sys.argv[1]):
    store[cell] += 1
    level[cell] = (level[cell] + store[cell]) / 2
open("end.h5", "wb").write(data)
"""

LISTED = """
import pathlib
from tests.toys.bmi import Dated

class Lake(Dated):
    def initialize(self, config):
        super().initialize(config)
        pathlib.Path("litter").touch()
    def update(self):
        super().update()
    def get_input_var_names(self):
        return "storage", "rain"
    def get_output_var_names(self):
        return "storage", "discharge", "absent"
    def get_var_units(self, name):
        return "mm"
"""


@pytest.fixture(autouse=True)
def template(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case" / "template").mkdir(parents=True)
    return tmp_path / "case" / "template"


def init(coupling, *flags, folder="case"):
    assert main(["init", coupling, folder, *flags]) == 0
    text = Path(folder, "config.toml").read_text()
    return tomllib.loads(text), text


def marked(keys):
    return {key for key, _ in blanks(keys)}


def fill(*values):
    """Replace the marked values in their order, as a user does in an editor."""
    path, left = Path("case/config.toml"), list(values)
    path.write_text(re.sub(f'"{MARK}[^"]*"', lambda _: left.pop(0), path.read_text()))
    assert not left


def ocean(path, places=("nav_lon", "nav_lat"), group=""):
    with netCDF4.Dataset(path, "w") as file:
        for name, size in (("time", None), ("j", 3), ("i", 4)):
            file.createDimension(name, size)
        file.createVariable("time", "f8", ("time",)).units = "days since 2020-01-01"
        file["time"][:] = [0, 2]
        for name in places:
            file.createVariable(name, "f8", ("j", "i"))[:] = np.indices((3, 4))[int("lo" in name)]
        owner = file.createGroup(group) if group else file
        temp = owner.createVariable("temp", "f4", ("time", "j", "i"))
        temp[:], temp.units = np.ones((2, 3, 4)), "degC"
        file.createVariable("tmask", "f4", ("j", "i"))[:] = 1
        file.createVariable("count", "i4", ("j", "i"))[:] = 1


@pytest.mark.parametrize("coupling", ["external", "bmi"])
@pytest.mark.parametrize("folder", ["case", "not/there"])
def test_with_no_files_every_unknown_is_refused_by_name(coupling, folder, capsys):
    keys, text = init(coupling, folder=folder)
    assert keys["model"]["name"] == coupling
    assert {"model.variables", "observations.files"} < marked(keys)
    for command in ("check", "run"):
        assert main([command, folder]) == 2
        error = capsys.readouterr().err
        assert all(f"\n  {key}: " in error for key in marked(keys))
    assert main(["init", coupling, folder]) == 2
    assert Path(folder, "config.toml").read_text() == text


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["soil", "case", "--model", "x"], "--model: this is for"),
        (["externel", "case"], "Did you mean 'external'"),
        (["external", "case", "--model", "no-such-program"], "no program 'no-such-program'"),
        (["external", "case", "--input", "absent.nc"], "no file 'absent.nc'"),
        (["bmi", "case", "--model", "absent.py:Model"], "no file 'absent.py'"),
    ],
)
def test_a_flag_is_used_or_refused(words, cause, capsys):
    assert main(["init", *words]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("case/config.toml").exists()


def test_a_netcdf_restart_gives_its_fields_places_and_date(template):
    ocean(template / "start.nc", group="sea")
    ocean(template / "output.nc")
    (template / "ocean.nml").write_text("steps = {steps}")
    keys, text = init("external")
    model = keys["model"]
    assert (model["input"], model["variables"]) == ("start.nc", ["temp"])
    assert model["substitute"] == ["ocean.nml"]
    assert keys["fields"] == {"temp": {"path": "sea/temp"}}
    assert "sea/temp: (j 3, i 4), in degC, placed by longitude and latitude" in text
    assert "Step 0 is at 2020-01-03 00:00:00" in text
    assert {"model.step_seconds", "model.carry", "ensemble.spread.temp"} < marked(keys)


def test_places_in_another_file_are_used_only_if_one_pair_fits(template):
    ocean(template / "start.nc", places=())
    ocean(template.parent / "grid.nc")
    assert init("external")[0]["fields"]["temp"] == {
        "longitude": "grid.nc:nav_lon",
        "latitude": "grid.nc:nav_lat",
    }
    os.remove("case/config.toml")
    ocean(template.parent / "grid.nc", places=("lon_u", "lat_u", "lon_v", "lat_v"))
    assert {"fields.temp.longitude", "fields.temp.latitude"} < marked(init("external")[0])


def test_of_two_restarts_none_is_guessed(template):
    ocean(template / "a.nc")
    ocean(template / "b.nc")
    assert {"model.input", "model.variables"} < marked(init("external")[0])
    os.remove("case/config.toml")
    assert init("external", "--input", "b.nc")[0]["model"]["input"] == "b.nc"


def test_a_restart_beside_the_template_is_described():
    ocean("case/start.nc")
    keys, text = init("external")
    assert "temp: (j 3, i 4), in degC" in text
    assert "model.input" in marked(keys)


def test_dates_that_cannot_be_read_are_a_comment(template):
    with h5py.File(template / "start.h5", "w") as file:
        file["time"], file["level"] = [0.0, 1.0], np.ones((2, 3))
        file["time"].attrs["units"] = "days since the flood"
        file["time"].make_scale()
        file["level"].dims[0].attach_scale(file["time"])
    assert "# Its dates could not be read:" in init("external")[1]


@pytest.mark.parametrize("start", [b"CDF\1\7", b"\x89HDF\r\n\x1a\n", b""])
def test_a_damaged_file_is_a_comment(template, start):
    (template / "start.nc").write_bytes(start)
    keys, text = init("external")
    assert "# template/start.nc could not be read: " in text
    assert "model.variables" in marked(keys)


def test_odd_names_stay_text(template):
    name = 'a"\n[twin]\n#\\'
    with h5py.File(template / f"{name}.h5", "w") as file:
        file[name] = np.ones(3)
        file[name].attrs["units"] = name
    (template / os.fsdecode(b"\xff.nml")).write_text("{steps}")
    keys = init("external")[0]
    (variable,) = keys["model"]["variables"]
    assert "twin" not in keys
    assert "model.substitute" in marked(keys)
    assert (keys["model"]["input"], keys["fields"][variable]["path"]) == (f"{name}.h5", name)


def test_any_text_comes_back_from_a_page():
    random = np.random.default_rng(0)
    for _ in range(200):
        text = "".join(random.choice(list("\"'\\\n\r\t\1\x7f\x85\u2028#[]=. aé"), 12))
        page = Page()
        page.note(text)
        page.item(text)
        page.table(text)
        page.key(text, [{text: text}], text)
        page.key(text, text, text, off=True)
        assert tomllib.loads(str(page)) == {text: {text: [{text: text}]}}


def program(folder):
    with h5py.File(folder / "start.h5", "w") as file:
        file["core/level"], file["aux/store"] = [4.0, 8.0], np.zeros(2, int)
        level, store = (file[name].id.get_offset() for name in ("core/level", "aux/store"))
    (folder / "lake").write_text(PROGRAM.format(python=sys.executable, level=level, store=store))
    (folder / "lake").chmod(0o755)


@pytest.mark.slow
def test_the_start_for_a_program_runs_once_it_is_filled_in(template, capsys):
    program(template)
    Path("case/seen.csv").write_text("step,variable,i2,value,error\n2,level,0,2.5,0.1\n")
    keys, _ = init("external")
    assert keys["model"]["command"][0] == "./lake"
    fill('"{steps}"', '"end.h5"', '{ "end.h5" = "start.h5" }', "0.5", '"seen.csv"')
    short = ["--set", "window.steps=1", "--set", "ensemble.size=3"]
    assert main(["check", "case", *short]) == 0
    assert "warning" not in capsys.readouterr().out
    assert main(["run", "case", "-o", "out", *short]) == 0
    np.testing.assert_allclose(load("out")["level_free"][-1], [2.25, 3.25])


@pytest.mark.slow
def test_a_start_that_forgets_its_store_is_told_so_by_check_and_by_run(template, capsys):
    program(template)
    init("external")
    Path("case/seen.csv").write_text("step,variable,i2,value,error\n3,level,0,2.5,0.1\n")
    fill('"{steps}"', '"end.h5"', "{}", "0.5", '"seen.csv"')
    short = ["--set", "window.steps=1", "--set", "ensemble.size=3"]
    assert main(["check", "case", *short]) == 2
    said = capsys.readouterr()
    assert "warning: The model changes aux/store" in said.out
    assert "stops and starts again differs" in said.err
    assert main(["run", "case", "-o", "out", *short]) == 0
    said = capsys.readouterr().err
    assert said.index("warning: The model changes aux/store") < said.index("window 3 of 3")


@pytest.mark.slow
def test_the_start_for_a_class_runs_once_it_is_filled_in(template, capsys):
    Path("case/lake.py").write_text(LISTED)
    Path("case/prepare.py").write_text("open('ran', 'w')")
    (template / "lake.toml").write_text("rate = 0.2")
    (template / "notes.txt").write_text("not settings")
    Path("case/seen.csv").write_text("time,variable,value,error\n2020-01-03,discharge,1,0.1\n")
    keys, text = init("bmi")
    assert keys["model"] == {
        "name": "bmi",
        "class": "lake.py:Lake",
        "template": "template",
        "config": "lake.toml",
        "variables": ["storage"],
        "diagnostics": ["discharge"],
    }
    assert "storage: input and output, (node 2), in mm" in text
    assert "'absent' cannot be read" in text
    assert "starts at 2020-01-02 00:00:00, takes steps of 21600 s, ends at step 12" in text
    assert not [*Path().rglob("ran"), *Path().rglob("litter")]
    fill("0.5", '"seen.csv"')
    assert main(["check", "case"]) == 0
    assert "warning" not in capsys.readouterr().out
    assert main(["run", "case", "-o", "out"]) == 0
    model = bmi.Catchment()
    model.initialize(template / "lake.toml")
    for _ in range(12):
        model.update()
    np.testing.assert_array_equal(load("out")["storage_free"][-1], model.values["storage"])


@pytest.mark.slow
def test_of_several_classes_none_is_guessed_and_one_with_no_lists_is_searched(template):
    shutil.copy(bmi.__file__, "case/toys.py")
    (template / "lake.toml").write_text("rate = 0.2")
    assert "toys.py:CopiesOnly" in dict(blanks(init("bmi")[0]))["model.class"]
    os.remove("case/config.toml")
    keys, _ = init("bmi", "--model", "toys.py:Catchment")
    assert dict(blanks(keys))["model.variables"].endswith("storage, discharge, k, rain")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("raise ValueError('no\\n[twin]')", "ValueError: no [twin]"),
        ("import os; os._exit(3)", "exit status 3"),
        ("import time; time.sleep(60)", "still running"),
        ("(", "lake.py could not be read"),
    ],
)
def test_a_class_that_fails_is_a_comment(body, cause, monkeypatch):
    monkeypatch.setattr(probe, "SECONDS", 0.5 if "sleep" in body else 60)
    Path("case/lake.py").write_text(
        f"class Lake:\n def update(self): pass\n def initialize(self):\n  {body}"
    )
    keys, text = init("bmi")
    assert cause in text.replace("\n# ", " ")
    assert "model.variables" in marked(keys)
    assert "twin" not in keys


@pytest.mark.slow
def test_a_library_that_does_not_load_is_a_comment():
    Path("case/liblake.so").write_text("not a library")
    keys, text = init("bmi")
    assert keys["model"]["library"] == "liblake.so"
    assert "does not load" in text.replace("\n# ", " ")
