"""`analyze` on files gives the same bits on one rank and on several, with rows or without."""

import numpy as np
import pytest
import tomli_w
from grid_files import read, write
from launching import assert_same_bits, python
from numpy.testing import assert_array_equal
from setups import write_table

from hpc_e4dvar.experiment.files.analyze import analyze_files

LOCAL = {"localization": {"radius": 900}}
DESCRIBED = {"fields": {"v": {"transform": "log", "mask": "sea"}}}
#: Points, whether members are records, observation keys, and sections. Rank 0 holds all 9 points.
CASES = {
    "small": (9, False, {}, {}),
    "small-local": (9, False, {}, LOCAL),
    "small-records": (9, True, {}, DESCRIBED),
    "large-records": (700, True, {}, LOCAL),
    "large-averaged": (700, False, {"thinning": {"distance": 300, "method": "average"}}, DESCRIBED),
    "large-described": (700, False, {}, LOCAL | DESCRIBED),
}


def case(folder, points, records, observations, sections):
    """Scattered points with some land, and a number that has no place."""
    folder.mkdir()
    random = np.random.default_rng(points)
    fixed = {
        "lon": ("n", random.uniform(0, 30, points), {"units": "degrees_east"}),
        "lat": ("n", random.uniform(40, 60, points), {"units": "degrees_north"}),
        "sea": ("n", np.arange(points) % 7),
    }
    placed, v, k = {"coordinates": "lon lat"}, random.lognormal(size=(5, points)), random.random(5)
    if records:
        write(folder / "m.nc", **fixed, v=("time n", v, placed), k=("time", k))
    for number in range(0 if records else 5):
        write(folder / f"m{number}.nc", **fixed, v=("n", v[number], placed), k=("", k[number]))
    places = random.uniform([5, 45], [25, 55], (60, 2))
    rows = [(0, "v", lon, lat, 1.5, 0.5) for lon, lat in places]
    write_table(folder / "table.csv", "step,variable,lon,lat,value,error", rows)
    keys = {
        "ensemble": {"files": ["m*.nc"], "variables": ["v", "k"], "records": records},
        "observations": {"files": ["table.csv"]} | observations,
    }
    (folder / "case.toml").write_text(tomli_w.dumps(keys | sections))


@pytest.mark.launched
@pytest.mark.filterwarnings("ignore")
def test_three_ranks_give_the_bits_of_one(tmp_path):
    for name, keys in CASES.items():
        case(tmp_path / name, *keys)
        alone = analyze_files(tmp_path / name / "case.toml", tmp_path / name / "1")
        assert alone.summary["observations"]["assimilated"] > 5
    script = (
        "from hpc_e4dvar.experiment.files.analyze import analyze_files\n"
        f"for name in {list(CASES)}: analyze_files(name + '/case.toml', name + '/3')"
    )
    done = python("-c", script, ranks=3, cwd=tmp_path, limit=120)
    assert done.returncode == 0, done.stderr
    for name in CASES:
        assert_same_bits(tmp_path / name / "1", tmp_path / name / "3")
        for path in (tmp_path / name).glob("m*.nc"):
            for variable in "vk":
                one, three = (
                    read(path.parent / n / "analysis" / path.name, variable) for n in "13"
                )
                assert_array_equal(one, three)
                assert (one != read(path, variable)).any()
