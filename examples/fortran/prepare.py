"""Write the model's input file, and made-up observations of a wind that differs from it."""

from datetime import timedelta
from pathlib import Path

import netCDF4
import numpy as np
from wind import DT, FIRST_GUESS, LENGTH, Wind, X, integrate, pitot

HERE = Path(__file__).parent

with netCDF4.Dataset(HERE / "template" / "input.nc", "w", format="NETCDF3_CLASSIC") as file:
    file.createDimension("x", len(X))
    file.createVariable("x", "f8", ["x"]).setncatts({"units": "km", "modulo": LENGTH})
    file.createVariable("u", "f8", ["x"]).units = "m s-1"
    file["x"][:], file["u"][:] = X, FIRST_GUESS

random = np.random.default_rng(0)
truth = FIRST_GUESS + 1.5 * np.cos(4 * np.pi * X / LENGTH)
with open(HERE / "observations.csv", "w") as table:
    print("time,variable,x,value,error,withheld", file=table)
    for step in range(6, 49, 6):
        u, time = integrate(truth, 0, step), Wind.start_time + timedelta(seconds=step * DT)
        for name, field, first, error, withheld in (
            ("u", u, 10, 0.2, False),
            ("pitot", pitot(u), 70, 2.0, False),
            ("u", u, 100, 0.2, True),
        ):
            for x in range(first, 960, 120):
                value = np.interp(x, X, field, period=LENGTH) + error * random.standard_normal()
                print(time, name, x, f"{value:.3f}", error, withheld, sep=",", file=table)
