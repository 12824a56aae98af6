"""Parameters with a time scale, against the Kalman filter of an autoregression."""

import numpy as np
import pytest
from launching import load
from setups import toy, write_table

from hpc_e4dvar import InputError, Parameter, run

SCALE, SPREAD, VALUE = 4.0, 2.0, 10.0


class Gauge:
    """It shows the wind of its last step."""

    size, parameters = 1, (Parameter("wind", VALUE, SPREAD),)

    def initial_state(self):
        return np.array([VALUE])

    def advance(self, states, step, count, parameters):
        return parameters["wind"][:, None]


def case(tmp_path, **window):
    table = write_table(tmp_path / "o.csv", "step,index,value,error", [(1, 0, 14, 0.01)])
    return toy(
        model={"name": f"{__file__}:Gauge"},
        window=window,
        ensemble={"size": 300},
        method={"name": "etkf"},
        parameters={"estimate": ["wind"], "time_scale": {"wind": SCALE}},
        observations={"files": [table]},
    )


@pytest.mark.parametrize(
    "window", [{"steps": 3, "count": 4}, {"steps": 2, "shift": 1, "count": 12}]
)
def test_what_is_learnt_fades_and_the_prior_spread_returns(tmp_path, window):
    result = load(run(case(tmp_path, **window), tmp_path / "out").directory)
    # Overlapping windows change it between windows, and store it as it was at their start.
    age = np.arange(4, 13) - 2 * ("shift" in window)
    kept = np.exp(-age / SCALE)
    np.testing.assert_allclose(result.wind_analysis[4:13], VALUE + 4 * kept, atol=0.3)
    np.testing.assert_allclose(result.wind_spread[4:13], SPREAD * np.sqrt(1 - kept**2), rtol=0.15)
    assert (result.wind_free == VALUE).all()


def test_a_time_scale_needs_its_parameter_estimated(tmp_path):
    with pytest.raises(InputError, match=r"time_scale\.wind: it is not in parameters\.estimate"):
        run(case(tmp_path), tmp_path / "out", overrides={"parameters.estimate": []})
