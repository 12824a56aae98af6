"""What a BMI model is given, and what it keeps in files, is used or refused by name."""

from contextlib import closing

import numpy as np
import pytest
from catchments import HARD, built, cases, free_run, unbroken
from launching import assert_same_bits, load

from hpc_e4dvar import InputError, RunError, run
from hpc_e4dvar.coupling.bmi.access import native_type
from hpc_e4dvar.coupling.bmi.folders import Folder
from hpc_e4dvar.coupling.runs import Needs
from hpc_e4dvar.errors import ModelFailure

FED = {"inputs": {"rain": "f.csv:p"}}


@pytest.fixture
def case(tmp_path):
    return cases(tmp_path)


def estimate(name):
    return {"parameters": {"estimate": [name], "spread": {name: 0.01}}}


def dated(first, hours, values):
    times = np.datetime64(first, "m") + np.timedelta64(hours, "h") * np.arange(len(values))
    return "time,p\n" + "".join(f"{t},{v}\n" for t, v in zip(times, values, strict=True))


@pytest.mark.parametrize(
    "table",
    [
        "t,p\nday,mm/day\n" + "".join(f"1,{24 * n}\n" for n in range(12)),
        "p (mm/day)\n" + "".join(f"{24 * n}\n" for n in range(12)) + "\n",
        dated("2020-01-01T06", 6, [7, "", 7, *range(12)]),
        "time,p\n" + "".join(f"{6 * n},{n}\n" for n in range(12)),
    ],
    ids=["units row", "heading", "early", "counted"],
)
def test_a_tables_units_and_dates_are_used(case, tmp_path, table):
    (tmp_path / "template/f.csv").write_text(table)
    expected = unbroken(tmp_path, 12, lambda model, step: model.values["rain"].fill(step))
    assert abs(free_run(case("Metered", model=FED), tmp_path, expected)).max() < 1e-12


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("p\n1\n2\n\n4\n", "line 4 .* has no number"),
        ("t,p\n1,1\n,\n3,4\n", "no number"),
        ("p (K)\n1\n2\n", "cannot be converted to the model's 'mm h-1'"),
        ("step,p\n0,1\n1,1\n3,1\n", "does not rise evenly at line 4"),
        (dated("2019-12-01", 24, range(60)), "86400 s after .* a step takes 21600 s"),
        (dated("2020-01-03", 6, range(12)), "no row for the model's start"),
        (dated("2020-01-03", -6, range(9)), "row 2 is earlier than the one before"),
        ("p (mm/day)\n1\n-9999\n3\n", "is -9999 in row 2, far below"),
        ("p\n0\n30\n-99.9\n", "is -99.9 in row 3, far below"),
    ],
)
def test_a_table_that_does_not_fit_the_steps_is_refused(case, tmp_path, table, words):
    (tmp_path / "template/f.csv").write_text(table)
    with pytest.raises(InputError, match=rf"model\.inputs\.rain: .*{words}"):
        built(case("Metered", model=FED))


@pytest.mark.parametrize(
    ("name", "sections", "words"),
    [
        ("Catchment", {"model": FED} | estimate("rain"), "inputs.rain sets .* model.factors"),
        ("Catchment", {"model": FED, "fields": {"rain": {"value": 3}}}, "model.factors"),
        ("Catchment", {"model": {"inputs": {"storage": "f.csv:p"}}}, "model.variables sets"),
        ("Catchment", estimate("rain"), "changed 'rain' itself.* model.factors"),
        ("Forgets", estimate("k"), "'k' is given the values that it already has"),
        ("Catchment", {"fields": {"k": {"value": 3}, "k*": {"upper": 1}}}, "outside its bounds"),
        ("Catchment", {"fields": {"z": {"value": 3}}}, "fields.z.value: nothing takes"),
        ("Deaf", {"fields": {"k": {"value": 3}}}, "fields.k.value: 'k' keeps its values"),
        ("Catchment", {"model": {"isolate": False, "time_limit": 5}}, "model.isolate"),
        ("Catchment", {"model": {"register": "new"}}, "model.register"),
    ],
)
def test_what_would_be_ignored_is_refused(case, tmp_path, name, sections, words):
    (tmp_path / "template/f.csv").write_text("p\n" + "1\n" * 12)
    with pytest.raises(InputError, match=words):
        run(case(name, **sections), tmp_path / "out")


@pytest.mark.slow
def test_a_late_change_to_a_parameter_is_named_but_loading_it_again_is_none(case, tmp_path):
    keys = case("Silts", **estimate("k"))
    run(keys, tmp_path / "silts", overrides={"window.count": 2})
    with pytest.raises(RunError, match=r"step 8 to step 9: .*changed 'k' itself"):
        run(keys, tmp_path / "silts", resume=True)
    for name in ("Catchment", "Reloads"):
        run(case(name, **HARD | {"window": {"count": 1}}), tmp_path / name)
    assert_same_bits(tmp_path / "Catchment", tmp_path / "Reloads")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "way"), [("Diary", "pickling"), ("DiaryCopies", "copying")])
def test_a_models_files_go_back_and_resume_with_it(case, tmp_path, name, way):
    keys = case(name, method=HARD["method"], ensemble={"size": 2}, twin={"initial_error": 0})
    run(keys, tmp_path / "out", overrides={"window.count": 2})
    run(keys, tmp_path / "out", resume=True)
    result = load(tmp_path / "out")
    run(keys, tmp_path / "replayed", overrides={"model.replay": True})
    assert_same_bits(tmp_path / "out", tmp_path / "replayed")
    expected = unbroken(tmp_path, 12)
    expected[10] += 3 + 1
    np.testing.assert_allclose(result["storage_free"][10], expected[10], rtol=1e-12)
    with closing(built(case(name))) as model:
        assert f"goes back by {way}" in " ".join(model.coupling.account(Needs("a"), [0, 1]))


def test_a_folder_gets_back_what_was_removed_and_loses_what_was_added(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a").write_text("first")
    folder = Folder(tmp_path, ["log"], {"in/a": b"first"}.get)
    (tmp_path / "in/a").unlink()
    (tmp_path / "in").rmdir()
    (tmp_path / "log").touch()
    (tmp_path / "link").symlink_to("log")
    later = folder.changes()
    folder.restore({})
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a", "in", "log"]
    assert ((tmp_path / "in/a").read_text(), folder.changes()) == ("first", {})
    folder.restore(later)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["link", "log"]


def test_fortrans_names_of_types():
    names = "REAL*4", "real*8", "real(kind=8)", "real(8)", "INTEGER*8", "INTEGER (8)", "DOUBLE (24)"
    assert [native_type(n).str[1:] for n in names] == ["f4", "f8", "f8", "f8", "i8", "i4", "f8"]
    with pytest.raises(ModelFailure, match="'STRING LEN=16', which is not"):
        native_type("STRING LEN=16")
