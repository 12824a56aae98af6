"""Maps by true positions."""

import numpy as np
import pytest
from toys import placed

from hpc_e4dvar.report.raster import Raster


def raster_of(variable):
    east, north = variable.longitude, variable.latitude
    return Raster(east, north, True, np.ones(east.shape, bool), variable.cells)


def shown_at(raster, values, east, north):
    image, (left, right, low, high) = raster.image(values), raster.extent
    x, y = raster.projection.forward(np.asarray(east, float), np.asarray(north, float))
    row, column = (
        (y - low) / (high - low) * len(image),
        (x - left) / (right - left) * image.shape[1],
    )
    return image[row.astype(int), column.astype(int)]


@pytest.mark.slow
@pytest.mark.parametrize("grid", ["curved", "cube", "polar", "mesh"])
def test_every_point_is_drawn_at_its_own_place(grid):
    variable = getattr(placed, grid)()[0]
    raster, east, north = raster_of(variable), variable.longitude, variable.latitude
    numbers = np.arange(east.size).reshape(east.shape)
    np.testing.assert_array_equal(shown_at(raster, numbers, east, north), numbers)
    assert raster.projection.pole == (grid == "polar")
    if grid == "cube":  # no seam shows
        assert np.isfinite(raster.image(numbers)).all()
    if grid == "mesh":
        assert np.isnan(shown_at(raster, numbers, [5.5], [5.5]))
    if grid == "curved":  # in one piece, and ending half a cell beyond its last points
        assert raster.extent[1] - raster.extent[0] < 30
        places = placed.sheared(np.array([3.0, 3.0]), np.array([-0.4, -0.7])).values()
        np.testing.assert_array_equal(shown_at(raster, numbers, *places), [30, np.nan])
