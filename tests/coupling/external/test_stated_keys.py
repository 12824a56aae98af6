"""What a configuration says of a program is applied whole, or refused."""

from datetime import datetime

import h5py
import netCDF4
import numpy as np
import pytest
from launching import load
from member_files import line, save
from numpy.testing import assert_allclose, assert_array_equal
from programs import launched
from setups import write_table

import hpc_e4dvar
from hpc_e4dvar.coupling.external import External
from hpc_e4dvar.coupling.external.forgotten import forgotten
from hpc_e4dvar.coupling.external.names import rounding_warnings
from hpc_e4dvar.errors import InputError, RunError
from hpc_e4dvar.experiment.load import load_config
from hpc_e4dvar.experiment.setup import set_up
from hpc_e4dvar.experiment.wiring import Spreads, needs_of
from hpc_e4dvar.parallel.connect import connect
from hpc_e4dvar.studies.check.command import first_course
from hpc_e4dvar.studies.check.conformance import check_model

pytestmark = pytest.mark.slow
#: Each step adds g to u, and writes u and q = 2u.
STORE = """BEGIN { getline u < "u.txt"; for (t = 1; t <= N; t++) { u += G
    printf "%.17g\\n", u > "us.txt"; printf "%.17g\\n", 2 * u > "q.txt" }
    printf "%.17g\\n", u > "end.txt" }"""


def store(folder, steps="{steps}", **sections):
    """Two windows of two steps, with one sum of q over both."""
    (folder / "template").mkdir(exist_ok=True)
    (folder / "template/u.txt").write_text("1\n")
    sums = [("q", 0, 4, "sum", 40, 1)]
    table = write_table(folder / "sum.csv", "variable,start,end,statistic,value,error", sums)
    model = {"name": "external", "template": str(folder / "template"), "history": True}
    model |= {"command": ["awk", "-v", f"N={steps}", "-v", "G={g}", STORE], "variables": ["u"]}
    model |= {"input": "u.txt", "output": "us.txt", "diagnostics": ["q"]}
    keys = {
        "model": model | {"workspace": str(folder / "work")},
        "fields": {"u": {"shape": [1]}, "q": {"shape": [1], "output": "q.txt"}, "g": {"value": 1}},
        "window": {"steps": 2, "count": 2},
        "ensemble": {"size": 3, "spread": 1.0},
        "observations": {"files": [str(table)]},
    }
    return keys | {name: keys.get(name, {}) | extra for name, extra in sections.items()}


@pytest.mark.parametrize(
    ("units", "calendar", "found"),
    [
        ("hours since 2024-02-28", "standard", "2024-03-10T03:00:00"),
        ("hours since 0001-02-28", "standard", "0001-03-01T01:00:00"),
        ("hours since 2024-02-28", "noleap", "2024-03-01T01:00:00"),
    ],
)
def test_start_time_replaces_a_real_date(tmp_path, units, calendar, found):
    (template := tmp_path / "template").mkdir()
    axes = {"time": ([22.0], {"units": units, "calendar": calendar})} | line(3)
    save(template / "input.nc", [[1, 2, 3]], axes=axes)
    script = 'cp input.nc output.nc; cp input.nc "$0/given.nc"; printf {start} > "$0/start"'
    keys = {"start_time": datetime(2024, 3, 10), "step_seconds": 3600, "variables": ["v"]}
    model = External(command=["sh", "-c", script, str(tmp_path)], template=template, **keys)
    launched(model, [1, 2, 3], step=3, count=0)
    model.close()
    with netCDF4.Dataset(tmp_path / "given.nc") as file:
        assert netCDF4.num2date(file["time"][-1], units, calendar).isoformat() == found
    assert (tmp_path / "start").read_text().zfill(len(found)) == found
    assert model.start_time == datetime(2024, 3, 10)
    assert "model.start_time" in model.notes[0]


@pytest.mark.parametrize(
    "sections",
    [
        {"ensemble": {"noise": 1.0}},
        {"ensemble": {"update": "redraw"}},
        {"method": {"name": "4denvar"}},
    ],
)
def test_a_sum_across_windows_gives_the_exact_posterior_of_a_parameter(tmp_path, sections):
    case = store(tmp_path, parameters={"estimate": ["g"], "spread": {"g": 0.1}}, **sections)
    case["model"] |= {"restart": False, "variables": []}
    del case["fields"]["u"], case["ensemble"]["spread"]
    hpc_e4dvar.run(case, tmp_path / "out")
    found = load(tmp_path / "out")
    variance = float(found.g_spread[0]) ** 2  # the sum is 8 + 20 g
    gain = 20 * variance / (400 * variance + 1)
    assert_allclose(found.g_analysis[-1], 1 + gain * (40 - 28))


def test_noise_never_reaches_a_diagnostic(tmp_path):
    def analysis(name, **ensemble):
        done = hpc_e4dvar.run(store(tmp_path, ensemble=ensemble), tmp_path / name)
        return load(done.directory).u_analysis, " ".join(done.summary["warnings"])

    quiet, _ = analysis("quiet", update="redraw", spread={"u": 1})
    plain, unasked = analysis("plain", update="redraw")
    table, asked = analysis("table", update="redraw", noise={"q": 1})
    assert_array_equal(plain, quiet)
    assert_array_equal(table, quiet)
    assert "never perturbed" not in unasked
    assert "ensemble.noise.q: a diagnostic is never perturbed" in asked


def test_members_need_no_spread_unless_something_uses_it(tmp_path):
    for number in range(3):
        (tmp_path / f"m{number}.d").mkdir()
        (tmp_path / f"m{number}.d/u.txt").write_text(f"{number}\n")
    case = store(tmp_path, model={"members": str(tmp_path / "m*.d")})
    del case["ensemble"]["spread"]
    found = load(hpc_e4dvar.run(case, tmp_path / "out").directory)
    assert_allclose(found.u_analysis[-1], 5 + 8 / 65 * (40 - 28))  # the sum is 8 u + 20
    for key, value in {"ensemble.update": "redraw", "ensemble.minimum": 2}.items():
        with pytest.raises(InputError, match=r"ensemble\.spread: this is required, "):
            hpc_e4dvar.run(case, tmp_path / key, overrides={key: value})


def test_a_program_as_long_as_the_window_is_checked_and_never_cut_short(tmp_path):
    case = store(tmp_path, "2", model={"carry": {"end.txt": "u.txt"}})
    config = load_config(case, None)
    with connect(None) as world, set_up(config, world) as setup:
        spreads, course = Spreads(config, setup.model), first_course(setup, False)
        findings = check_model(spreads.noise, spreads.first, course, needs=needs_of(setup))
    assert [own[:45] for own in findings if own.startswith("warning")] == [
        "warning: the program is not told its length, "
    ]
    with pytest.raises(InputError, match=r"window\.shift: .* cannot be told to stop"):
        hpc_e4dvar.run(case, tmp_path / "overlap", overrides={"window.shift": 1, "window.count": 3})
    longer = store(tmp_path, "3", model={"carry": {"end.txt": "u.txt"}, "initial_record": False})
    with pytest.raises(RunError, match="goes on beyond the window"):
        hpc_e4dvar.run(longer, tmp_path / "longer")


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"fields": {"g": {"value": 0.25, "lower": 1}}}, "fields.g: value, 0.25, is below lower"),
        ({"fields": {"g": {"value": 2, "upper": 1}}}, "is above upper"),
        ({"model": {"copy": ["*.txt", "*.dat"]}}, r"model.copy: .* no file '\*.dat'"),
    ],
)
def test_keys_that_cannot_hold_are_refused(tmp_path, sections, message):
    with pytest.raises(InputError, match=message):
        hpc_e4dvar.run(store(tmp_path, **sections), tmp_path / "out")


@pytest.mark.parametrize(
    ("text", "first", "member", "said"),
    [
        ("{g:.1f}", 0.25, 0.25, "rounds 0.25 to 0.2"),
        ("{g:.1f}", 0.2, 0.3, "rounds the perturbations"),
        ("{g:.3f} {g}", 0.25, 0.3123456, None),
        ("{g:.2f} {g:12.5e}", 0.25, 0.25, None),
    ],
)
def test_a_format_that_rounds_is_warned_of(text, first, member, said):
    found = set(rounding_warnings([text], {"g": first}, {"g": member}))
    assert [said in own for own in found] == [True] if said else not found


def test_an_analysed_dataset_in_a_group_is_not_called_forgotten(tmp_path):
    for number in range(2):
        with h5py.File(tmp_path / f"{number}.h5", "w") as file:
            file["block/T"] = file["memory/lag"] = np.full(3, number)
    assert forgotten(tmp_path / "0.h5", tmp_path / "1.h5", ["T"]) == ["memory/lag"]
