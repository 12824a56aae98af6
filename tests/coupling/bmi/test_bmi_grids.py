"""Places from BMI's grids, and from `[fields]`."""

import numpy as np
import pytest
from catchments import TOYS
from launching import load

from hpc_e4dvar import run


def plate(tmp_path, kind, **heat):
    """A run with one observation between the nodes, where the heat is linear in x and y."""
    (tmp_path / "o.csv").write_text("step,variable,x,y,value,error\n0,heat,106,10.5,9,1\n")
    keys = {
        "model": {"name": "bmi", "class": f"{TOYS}:Plate", "config": kind, "variables": ["heat"]},
        "fields": {"heat": {"path": "plate__temperature"} | heat},
        "window": {"steps": 1, "count": 1},
        "ensemble": {"size": 6, "spread": 1.0},
        "observations": {"files": [str(tmp_path / "o.csv")]},
    }
    run(keys, tmp_path / "out")
    result = load(tmp_path / "out")
    change = (result["heat_analysis"] - result["heat_free"]).values[0].ravel()
    return result, change, load(tmp_path / "out", "observations.nc")["background"].item()


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["uniform_rectilinear", "rectilinear", "structured_quadrilateral", "unstructured"]
)
def test_every_kind_of_grid_places_an_observation(tmp_path, kind):
    result, _, simulated = plate(tmp_path, kind)
    assert simulated == pytest.approx(6 / 5 + 4 * 0.5 / 2)
    assert result["heat_free"].units == "K"


@pytest.mark.slow
def test_fields_gives_places_and_a_mask_where_the_model_has_none(tmp_path):
    rows = [f"{100 + 5 * (n % 4)},{10 + 2 * (n // 4)},{int(n != 11)}\n" for n in range(12)]
    (table := tmp_path / "nodes.csv").write_text("x,y,wet\n" + "".join(rows))
    keys = {"x": f"{table}:x", "y": f"{table}:y", "mask": f"{table}:wet"}
    _, change, simulated = plate(tmp_path, "none", **keys)
    assert simulated == pytest.approx(6 / 5 + 4 * 0.5 / 2)
    assert np.flatnonzero(np.isnan(change)).tolist() == [11]
