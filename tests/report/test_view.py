import numpy as np

from hpc_e4dvar import Axis
from hpc_e4dvar.report.view import view_of

LON = Axis("lon", [10, 20, 30], kind="longitude")
DEPTH = Axis("depth", [1, 2], kind="vertical")
LAT = Axis("lat", [-5, 5], kind="latitude")


def test_a_map_is_horizontal_with_latitude_upright_and_a_long_line_is_cut_short():
    view = view_of([LON, DEPTH, LAT], along=5, across=2)
    assert [list(axis.points) for axis in view.axes] == [[-5, 5], [10, 30]]
    assert (view.transposed, view.fixed) == (True, [DEPTH])
    assert np.arange(12).reshape(3, 2, 2)[view.selection].T.tolist() == [[0, 8], [1, 9]]
    line = view_of([LON], along=2, across=2)
    assert (list(line.axes[0].points), line.shortened) == ([10, 20], 3)
