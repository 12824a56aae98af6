"""External models: what they are given, and what happens when they misbehave."""

import os
import signal
import sys
import time
from datetime import datetime
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import tomli_w
from launching import MPIRUN, command, finish, load, start_python
from member_files import line, save
from numpy.testing import assert_allclose, assert_array_equal
from programs import launched
from setups import write_table

import hpc_e4dvar
from hpc_e4dvar.coupling.external import External
from hpc_e4dvar.coupling.external.process import child_environment
from hpc_e4dvar.errors import InputError, ModelFailure, RunError, StoppedEarly

STAY = "cp input.nc output.nc"
#: Leaves a child, and a grandchild in a session of its own that ignores SIGTERM, and lists them.
SPAWN = """sleep 300 & echo $! >> "$1"
setsid sh -c 'trap "" TERM; echo $$ >> "$0"; touch ready; exec sleep 300' "$1" &
until [ -e ready ]; do sleep 0.02; done; echo $$ >> "$1"; """
linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux hands orphans to the guard")


@pytest.fixture
def keys(tmp_path):
    """The keys of `[model]`, for a shell script as the model."""
    (template := tmp_path / "my template").mkdir()
    save(template / "input.nc", [1, 2, 3], axes=line(3))

    def keys(script=STAY, **others):
        words = ["sh", "-c", script, "sh", str(tmp_path / "log")]
        fixed = {"template": template, "workspace": tmp_path / "work", "variables": ["v"]}
        return {"command": words} | fixed | others

    return keys


def config(model, folder, **ensemble):
    table = write_table(folder / "table.csv", "step,x,value,error", [(1, 0, 2, 1), (2, 1, 2, 1)])
    model = {key: str(own) if isinstance(own, Path) else own for key, own in model.items()}
    return {
        "model": {"name": "external"} | model,
        "window": {"steps": 1},
        "ensemble": {"size": 3, "spread": 0.5} | ensemble,
        "observations": {"files": [str(table)]},
    }


def saved(keys, folder):
    (folder / "case.toml").write_text(tomli_w.dumps(keys))
    return folder / "case.toml"


def advanced(model, step=0, count=1):
    return launched(model, model.initial_state() + 1, step, count)


def failure(model):
    with pytest.raises(ModelFailure) as caught:
        advanced(model)
    model.close()
    return str(caught.value)


def logged(folder):
    return (folder / "log").read_text().split() if (folder / "log").exists() else []


def alive(folder):
    return [pid for pid in logged(folder) if Path("/proc", pid).exists()]


def wait_until(condition):
    for _ in range(2000):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("the condition never came to hold")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("exit 3", "exit status 3"),
        (f"{STAY}; kill -SEGV $$", "killed by signal 11"),
        ("sleep 300", "still running after 2 s"),
        ("cp nan.nc output.nc", "'v' is NaN, .* at 1 of 3 points"),
        ("cp short.nc output.nc", "2 points from 0 to 1 along 'x'"),
        ("true", "wrote no output.nc"),
        ("touch output.nc", "cannot be read as netCDF"),
        ("cp -p old.nc output.nc", "is an old file"),
    ],
)
def test_a_failure_shows_the_member_its_folder_and_its_stderr(tmp_path, keys, script, cause):
    limit = 2 if "sleep" in script else 100
    model = keys(f"seq 5000 >&2; echo last words >&2; {script}", time_limit=limit)
    for name, values in {"nan": [1, np.nan, 3], "short": [1, 2], "old": [1, 2, 3]}.items():
        save(model["template"] / f"{name}.nc", values, axes=line(len(values)))
    save(model["template"] / "output.nc", [1, 2, 3], axes=line(3))
    with pytest.raises(RunError, match=f"(?s)member 0, .*{cause}.*5000\n    last words$") as caught:
        hpc_e4dvar.run(config(model, tmp_path, size=2), tmp_path / "out")
    (folder,) = (tmp_path / "work").glob("*member-000")
    assert f"Its folder: {folder}\n" in str(caught.value)
    assert (folder / "input.nc").exists()


def test_the_output_of_the_last_advance_is_not_read_again(keys):
    model = External(**keys(f"[ {{step}} = 0 ] || {STAY}"))
    assert advanced(model, step=5).tolist() == [2, 3, 4]
    assert "wrote no output.nc" in failure(model)


def test_a_file_that_is_both_input_and_output_must_be_written(keys):
    assert advanced(External(**keys("touch input.nc", output="input.nc"))).tolist() == [2, 3, 4]
    assert "is an old file" in failure(External(**keys("true", output="input.nc")))


def test_dates_are_set_in_the_input_and_checked_in_the_output(tmp_path, keys):
    script = '[ {step} = 0 ] && cp later.nc output.nc || cp input.nc output.nc; echo {end:%H} >"$1"'
    model = keys(script, step_seconds=3600)
    for name, hour in (("input", 6), ("later", 7)):
        axes = {"time": ([hour], {"units": "hours since 2020-01-01"})} | line(3)
        save(model["template"] / f"{name}.nc", [[hour] * 3], axes=axes)
    model = External(**model)
    assert model.start_time == datetime(2020, 1, 1, 6)
    assert advanced(model).tolist() == [7, 7, 7]
    with pytest.raises(ModelFailure, match="dated 2020-01-01 08:00:00, not 2020-01-01 11:00:00"):
        advanced(model, step=2, count=3)
    assert logged(tmp_path) == ["11"]


def test_each_attempt_starts_from_the_template_which_never_changes(tmp_path, keys):
    script = f"""cat data linked text >> "$1"; [ -e junk ] && exit 9
        echo spoilt | tee data linked junk text; [ $(wc -l < "$1") = 9 ] && {STAY}"""
    model = keys(script, retries=2, substitute=["text"])
    template = model["template"]
    (template / "data").write_text("intact\n")
    (template / "linked").symlink_to(template / "data")
    (template / "text").write_text("{run}:{step}+{steps}:{other}:${step}\n")
    before = {path: path.read_bytes() for path in template.iterdir()}
    model = External(**model)
    assert advanced(model, 4, 2).tolist() == [2, 3, 4]
    assert logged(tmp_path) == ["intact", "intact", "member-007:4+2:{other}:${step}"] * 3
    assert {path: path.read_bytes() for path in template.iterdir()} == before
    model.close()
    assert not list((tmp_path / "work").iterdir())


def test_a_launch_that_a_signal_interrupts_is_made_again(tmp_path, keys):
    first = "{ touch junk; kill -USR1 $PPID; sleep 30; }"
    script = f'[ -e junk ] && exit 9; echo x >> "$1"; [ $(wc -l < "$1") = 1 ] && {first}; {STAY}'
    assert advanced(External(**keys(script))).tolist() == [2, 3, 4]
    assert logged(tmp_path) == ["x", "x"]


@pytest.mark.slow
def test_it_is_made_again_only_from_the_files_that_it_was_given(tmp_path, keys):
    first = '{ cat kept >> "$1"; [ $(wc -l < "$1") = 2 ] && kill -USR1 $PPID && sleep 30; }'
    script = f"echo {{step}} >> kept; [ {{run}}:{{step}} = member-001:1 ] && {first}; {STAY}"
    model = keys(script, carry={"kept": "kept"})
    with pytest.raises(StoppedEarly, match="SIGUSR1 reached the model"):
        hpc_e4dvar.run(config(model, tmp_path), tmp_path / "moved")
    Path(model["command"][-1]).unlink()
    hpc_e4dvar.run(config(model | {"retries": 1}, tmp_path), tmp_path / "copied")
    assert logged(tmp_path) == ["0", "1"] * 2


def test_arguments_stay_text_and_two_runs_have_their_own_folders(tmp_path, keys):
    model = keys(f'pwd >> "$1"; echo "$2" >> "$1"; {STAY}')
    model["command"].append("$(exit);*")
    both = External(**model), External(**model)
    for one in both:
        advanced(one)
    first, text, second, _ = logged(tmp_path)
    assert text == "$(exit);*"
    assert first != second
    assert Path(first).name == Path(second).name == "member-007"


def test_land_is_kept_from_the_model_and_takes_the_nearest_sea(tmp_path, keys):
    model = keys(f'{STAY}; cp input.nc "$1"', lower={"v": 0})
    save(model["template"] / "input.nc", [-9, 2, 3], axes=line(3), _FillValue=-9)
    model = External(**model)
    assert launched(model, [50, 5, 6]).tolist() == [5, 5, 6]
    assert (model.variables[0].weight.tolist(), model.variables[0].lower) == ([0, 1, 1], 0)
    with netCDF4.Dataset(tmp_path / "log") as file:
        assert file["v"][:].tolist() == [None, 5, 6]


def test_observations_use_sea_points_only(tmp_path, keys):
    model = keys()
    save(model["template"] / "input.nc", [-9, 2, 3], axes=line(3), _FillValue=-9)
    settings = config(model, tmp_path)
    write_table(tmp_path / "table.csv", "step,x,value,error", [(1, 0, 2, 1), (1, 0.25, 5, 1)])
    result = hpc_e4dvar.run(settings, tmp_path / "out")
    assert result.summary["observations"] == {"assimilated": 1, "outside_domain": 1}
    assert load(result.directory, "observations.nc")["index"][0] == 1


def test_a_run_starts_from_member_files(tmp_path, keys):
    members = np.array([[1.0, 2, 3], [2, 5, 3], [6, 2, 0]])
    for number, member in enumerate(members):
        save(tmp_path / f"m{number}.nc", member, axes=line(3))
    case = config(keys(members=[str(tmp_path / "m*.nc")]), tmp_path)
    first = load(hpc_e4dvar.run(case, tmp_path / "out").directory, "observations.nc")
    assert_allclose([first.background[0], first.spread[0]], [3, members[:, 0].std(ddof=1)])


def test_a_member_that_keeps_failing_is_dropped_and_replaced(tmp_path, keys):
    model = keys(f'[ {{run}}:{{step}} = member-001:0 ] && echo x >> "$1" || {STAY}', retries=1)
    result = hpc_e4dvar.run(config(model, tmp_path, minimum=2), tmp_path / "out")
    assert_array_equal(load(result.directory).dropped, [[0, 1, 0], [0, 0, 0]])
    assert logged(tmp_path) == ["x", "x"]
    assert [path.name[-10:] for path in (tmp_path / "work").iterdir()] == ["member-001"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"command": "sh -c true"}, "model.command: .* should be a valid list"),
        ({"command": ["sh -c true"]}, "an item of its own"),
        ({"command": ["./input.nc"]}, "Make it executable"),
        ({"command": ["../model"]}, "Start it from the template"),
        ({"command": ["sh", "{start}"]}, "needs a clock"),
        ({"input": "restart.nc"}, "has no file 'restart.nc'"),
        ({"output": "../output.nc"}, "not a file inside"),
        ({"variables": ["vv"]}, "no variable 'vv'.*Did you mean 'v'"),
        ({"upper": {"w": 1}}, "model.upper.w: no such variable"),
        ({"time_limit": 0}, "model.time_limit"),
    ],
)
def test_bad_keys_are_named(tmp_path, keys, changes, message):
    with pytest.raises(InputError, match=message):
        hpc_e4dvar.run(config(keys(**changes), tmp_path), tmp_path / "out")


def test_only_the_launchers_variables_are_removed():
    removed = "PMI_FD PMIX_RANK OMPI_COMM_WORLD_SIZE OMPI_MCA_ess SLURM_PROCID SLURM_STEP_NUM_TASKS"
    kept = "PATH OMPI_MCA_btl OMPI_ALLOW_RUN_AS_ROOT SLURM_JOB_ID SLURM_JOB_NODELIST"
    assert list(child_environment(dict.fromkeys(f"{removed} {kept}".split(), "1"))) == kept.split()


@linux
@pytest.mark.parametrize("ending", [STAY, "exit 1"])
def test_no_process_outlives_an_advance(tmp_path, keys, ending):
    model = External(**keys(SPAWN + ending))
    if ending == STAY:
        advanced(model)
    else:
        failure(model)
    assert len(logged(tmp_path)) == 3
    assert not alive(tmp_path)


@pytest.mark.slow
@linux
@pytest.mark.parametrize(
    ("ranks", "number"),
    [(None, signal.SIGINT), pytest.param(2, signal.SIGKILL, marks=pytest.mark.launched)],
)
def test_no_process_or_folder_outlives_a_rank(tmp_path, keys, ranks, number):
    rank = 'cut -d" " -f4 /proc/$PPID/stat > "$1.{run}"; '
    case = saved(config(keys(f"{rank}{SPAWN}wait"), tmp_path), tmp_path)
    process = start_python("-m", "hpc_e4dvar", "run", case, ranks=ranks, cwd=tmp_path)
    try:
        wait_until(lambda: len(logged(tmp_path)) == 3 * (ranks or 1))
        os.kill(int((tmp_path / "log.member-000").read_text()), number)
    finally:
        done = finish(process, limit=60)
    assert done.returncode != 0
    wait_until(lambda: not alive(tmp_path) and not list((tmp_path / "work").iterdir()))


@pytest.mark.launched
def test_the_model_may_be_an_mpi_program(tmp_path, keys):
    program = (
        "import shutil, sys; from mpi4py.MPI import COMM_WORLD as world; "
        "world.rank or print(world.size, file=open(sys.argv[1], 'a')); "
        "world.rank or shutil.copy('input.nc', 'output.nc')"
    )
    words = [MPIRUN, "-n", 3, sys.executable, "-c", program, str(tmp_path / "log")]
    case = saved(config(keys(command=words, time_limit=60), tmp_path, size=2), tmp_path)
    done = command("run", case, "--set", "window.count=1", ranks=2, cwd=tmp_path, limit=120)
    assert done.returncode == 0, done.stderr
    assert logged(tmp_path) == ["3"] * 3
