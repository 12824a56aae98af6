"""MODFLOW 6's library, against runs of its own program."""

import subprocess
from contextlib import closing

import numpy as np
import pytest
from launching import assert_same_bits, load
from real_models import require_modflow

from hpc_e4dvar import InputError, run
from hpc_e4dvar.cli.main import main
from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.coupling.roster import Roster
from hpc_e4dvar.coupling.runs import Needs
from hpc_e4dvar.experiment.load import load_config

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::DeprecationWarning")]
SHAPE = 2, 4, 5
K = np.exp(np.random.default_rng(0).normal(1, 0.5, SHAPE))


@pytest.fixture(autouse=True)
def _modflow():
    require_modflow()


def aquifer(folder, k, *, pumping=1.0, vertices=False, npf=None, ims=None, start=5, add=(), **grid):
    """Write a pumped aquifer of six periods, with heads held at one corner."""
    from flopy import mf6
    from flopy.utils.gridutil import get_disv_kwargs

    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0, continue_=True)
    times = {"time_units": "days", "start_date_time": "2020-03-01T00:00:00"}
    mf6.ModflowTdis(simulation, nper=6, perioddata=[(2, 1, 1)] * 6, **times)
    mf6.ModflowIms(simulation, **(ims or {"outer_dvclose": 1e-10, "inner_dvclose": 1e-11}))
    flow = mf6.ModflowGwf(simulation, modelname="gw")
    grid |= {"xorigin": 1000, "yorigin": 2000, "length_units": "meters"}
    if vertices:
        mf6.ModflowGwfdisv(
            flow, **get_disv_kwargs(*SHAPE, 100.0, 50.0, 0.0, [-10.0, -20.0]), **grid
        )
    else:
        sizes = dict(zip(("nlay", "nrow", "ncol"), SHAPE, strict=True))
        mf6.ModflowGwfdis(flow, **sizes, delr=100, delc=50, top=0, botm=[-10, -20], **grid)
    first, pump = ((0, 0), (1, 13)) if vertices else ((0, 0, 0), (1, 2, 3))
    mf6.ModflowGwfic(flow, strt=start)
    mf6.ModflowGwfnpf(flow, k=k, **(npf or {}))
    mf6.ModflowGwfsto(flow, ss=1e-4, transient={0: True})
    mf6.ModflowGwfchd(flow, stress_period_data=[(first, 5)])
    rates = {period: [(pump, -20 * pumping * (1 + period % 3))] for period in range(6)}
    mf6.ModflowGwfwel(flow, stress_period_data=rates, pname="wel")
    for package in add:
        package(mf6, flow)
    mf6.ModflowGwfoc(flow, head_filerecord="gw.hds", saverecord=[("HEAD", "ALL")])
    simulation.write_simulation()
    return folder


def own_heads(folder):
    from flopy.utils import HeadFile

    subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True, timeout=60)
    with HeadFile(folder / "gw.hds") as file:
        return file.get_alldata().reshape(6, -1)


def case(template, **sections):
    model = {"name": "bmi", "library": "libmf6.so", "template": str(template)}
    return {
        "model": model | {"variables": ["head"]} | sections.pop("model", {}),
        "fields": {"head": {"path": "GW/X"}, "k": {"path": "GW/NPF/K11", "transform": "log"}}
        | sections.pop("fields", {}),
        "parameters": {"estimate": ["k"], "spread": {"k": 0.5}},
        "window": {"steps": 3},
        "ensemble": {"size": 12, "spread": 0.001},
    } | sections


def built(keys):
    config = load_config(keys | {"twin": {"error": 1}})
    own = config.parameters
    return closing(
        Model.build("bmi", config.model.arguments, own.estimate, own.spread, config.fields)
    )


HOLED = np.ones(SHAPE, int)
HOLED[0, 3, 1] = 0


def barriers(mf6, flow):
    """A wall that leaks, one that is a factor and one that is tight, which move in period 4."""

    def wall(column):
        rows = enumerate((1e-3, -0.1, 0.0))
        return [((n, i, column), (n, i, column + 1), own) for i, own in rows for n in (0, 1)]

    mf6.ModflowGwfhfb(flow, stress_period_data={0: wall(1), 3: wall(2)})


def deep_well(equation):
    screens = [(0, n, (n, 2, 1), -10 * n, -10 - 10 * n, 1.0, 0.5) for n in (0, 1)]
    return lambda mf6, flow: mf6.ModflowGwfmaw(
        flow,
        packagedata=[(0, 0.2, -20, 5, equation, 2)],
        connectiondata=screens,
        perioddata={0: [(0, "rate", -10.0)]},
    )


def late_k(mf6, flow):
    mf6.ModflowUtltvk(flow.npf, perioddata={5: [((1, 2, 3), "K", 1.0)]})


def late_storage(mf6, flow):
    mf6.ModflowUtltvs(flow.sto, perioddata={5: [((1, 2, 3), "SS", 1e-3)]})


def neighbour(mf6, flow):
    other = mf6.ModflowGwf(flow.simulation, modelname="east")
    mf6.ModflowGwfdis(other, nrow=1, ncol=2, top=0, botm=-10, length_units="meters")
    mf6.ModflowGwfic(other, strt=5)
    mf6.ModflowGwfnpf(other)
    mf6.ModflowGwfoc(other, head_filerecord="east.hds")
    face = [((0, 0, 4), (0, 0, 0), 1, 50, 0.5, 50)]
    between = {"exgtype": "GWF6-GWF6", "exgmnamea": "gw", "exgmnameb": "east"}
    mf6.ModflowGwfgwf(flow.simulation, **between, nexg=1, exchangedata=face)
    flow.simulation.register_ims_package(flow.simulation.ims, ["gw", "east"])


def lake(mf6, flow):
    bed = [(0, 0, (0, 1, 1), "vertical", 0.1, 0, 0, 0, 0)]
    mf6.ModflowGwflak(flow, nlakes=1, noutlets=0, packagedata=[(0, 5.0, 1)], connectiondata=bed)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"idomain": HOLED, "angrot": 90},
        {"vertices": True},
        {"npf": {"k33": 0.1, "k33overk": True}},
        {"npf": {"k33": 0.1}},
        {"add": [barriers, deep_well("MEAN")], "idomain": HOLED},
        {"add": [barriers, deep_well("MEAN")], "npf": {"icelltype": [1, 0]}},
    ],
)
def test_k_and_a_factor_on_the_pumps_act_as_if_they_were_in_the_files(tmp_path, options):
    expected = own_heads(aquifer(tmp_path / "true", K.ravel(), pumping=1.5, **options))[-1]
    keys = case(
        aquifer(tmp_path / "template", 2.0, **options),
        model={"factors": {"pumping": "GW/WEL/Q"}},
        fields={"pumping": {"value": 1.5}},
    )
    with built(keys) as model:
        values = model.initial_state()[None]
        values[0, model.size :] = np.log(K.ravel())
        runs = model.start(Roster(1).runs, values, Needs())
        assert not list(runs.advance(slice(0, 1), 0, 6, False))
        head = model.grid.variables["head"]
    active = expected < 1e29
    np.testing.assert_allclose(values[0, : model.size][active], expected[active], atol=1e-7)
    assert (str(model.clock.start)[:10], model.clock.step_seconds) == ("2020-03-01", 172800)
    if "angrot" in options:
        np.testing.assert_array_equal(head.mask, HOLED)
        assert (head.x[0, 0], head.y[0, 0]) == pytest.approx((1000 - 175, 2000 + 50))
    elif "vertices" in options:
        assert (head.x[0], head.y[0], head.outline[2].shape) == (1050, 2175, (20, 4))
    else:
        assert [axis.points[0] for axis in head.axes] == [1, 2175, 1050]


@pytest.mark.parametrize(
    ("package", "path", "words"),
    [
        (deep_well("THIEM"), "GW/NPF/K11", "the wells of GW/MAW"),
        (lake, "GW/NPF/K11", "the lakes of GW/LAK"),
        (late_k, "GW/NPF/K11", "TVK"),
        (late_storage, "GW/STO/SS", "TVS"),
        (neighbour, "GW/NPF/K11", "the exchange"),
        (barriers, "GW/NPF/K22", "follows K11"),
        (barriers, "GW/DIS/AREA", "only when it reads it"),
    ],
)
def test_what_modflow_would_not_heed_is_refused(tmp_path, package, path, words):
    keys = case(aquifer(tmp_path / "template", 2.0, add=[package]), fields={"k": {"path": path}})
    with built(keys) as model, pytest.raises(InputError, match=f"{words}.*external program"):
        model.start(Roster(1).runs, model.initial_state()[None], Needs())


def test_nor_can_it_be_analysed(tmp_path):
    keys = case(aquifer(tmp_path / "template", 2.0), fields={"head": {"path": "GW/DIS/TOP"}})
    with pytest.raises(InputError, match=r"model\.variables: .* only when it reads it"):
        built(keys)


def test_ln_k_is_estimated_from_wells(tmp_path):
    heads = own_heads(aquifer(tmp_path / "true", 4.0)).reshape(6, *SHAPE)
    rows = [
        f"2020-03-{3 + 2 * step:02d},head,{1050 + 100 * column},{2175 - 50 * row},2,"
        f"{heads[step, 1, row, column]},0.005\n"
        for step in range(6)
        for row, column in ((0, 1), (2, 3), (3, 0))
    ]
    (tmp_path / "o.csv").write_text("time,variable,x,y,layer,value,error\n" + "".join(rows))
    keys = case(
        aquifer(tmp_path / "template", 2.0),
        observations={"files": [str(tmp_path / "o.csv")]},
        method={"iterations": 3},
        output={"checkpoint_every": 1},
    )
    keys["fields"]["k"]["correlation"] = 1000
    run(keys, tmp_path / "out")
    result = load(tmp_path / "out")
    # Heads tell the transmissivity, but not how the two layers share it.
    found = result["k_analysis"].values[-1].mean(axis=0)
    assert np.abs(np.log(found / 4)).mean() < np.log(2) / 3
    free = own_heads(aquifer(tmp_path / "free", 2.0))[-1]
    np.testing.assert_array_equal(result["head_free"].values[-1].ravel(), free)
    run(keys, tmp_path / "resumed", overrides={"window.count": 1})
    run(keys, tmp_path / "resumed", resume=True)
    assert_same_bits(tmp_path / "out", tmp_path / "resumed")


def test_a_step_that_has_not_converged_fails(tmp_path):
    ims = {"outer_maximum": 1, "inner_maximum": 1, "outer_dvclose": 1e-12}
    with pytest.raises(InputError, match="did not converge in time step 1 of stress period 1"):
        built(case(aquifer(tmp_path / "template", 2.0, ims=ims)))


def test_init_finds_the_heads_and_the_clock(tmp_path):
    aquifer(tmp_path / "template", K)
    assert main(["init", "bmi", str(tmp_path)]) == 0
    assert "starts at 2020-03-01 00:00:00" in (tmp_path / "config.toml").read_text()
    keys = {"ensemble.spread.head": 0.1, "ensemble.size": 3, "observations": None}
    run(tmp_path, output=tmp_path / "out", overrides=keys | {"twin.error": 0.1})
    found = load(tmp_path / "out")["head_free"][-1].values.ravel()
    np.testing.assert_allclose(found, own_heads(tmp_path / "template")[-1], atol=1e-8)


def test_heads_that_are_set_act_as_starting_heads_and_dry_cells_stay_dry(tmp_path):
    options = {"npf": {"icelltype": 1}, "start": np.full(SHAPE, -3.0)}
    options["start"][0, 3, 4] = -15  # below its bottom
    template = aquifer(tmp_path / "template", 2.0, **options)
    options["start"][options["start"] > -10] = -2
    expected = own_heads(aquifer(tmp_path / "true", 2.0, **options))[0]
    with built(case(template)) as model:
        assert model.grid.variables["head"].missing == expected[19] == -1e30
        values = model.initial_state()[None]
        values[0, : model.size][values[0, : model.size] == -3] = -2
        assert not list(
            model.start(Roster(1).runs, values, Needs()).advance(slice(0, 1), 0, 1, False)
        )
    np.testing.assert_allclose(values[0, : model.size], expected, atol=1e-7)


def test_a_wrong_address_is_named(tmp_path):
    with pytest.raises(InputError, match=r"model\.variables: 'FLOW/X' cannot be read"):
        built(case(aquifer(tmp_path / "template", 2.0), fields={"head": {"path": "FLOW/X"}}))
