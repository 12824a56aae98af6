"""Sample observations from a member that is left out: sample.py MEMBER.nc OBSERVATIONS.csv"""

import sys

import netCDF4
import numpy as np

COUNT, WITHHELD, ERROR = 3000, 500, 5.0


def sample(member, table):
    """Noisy values of z at distinct grid points and times. The last few are withheld."""
    random = np.random.default_rng(0)
    with netCDF4.Dataset(member) as file:
        z, lat, lon, time = file["z"][:], file["lat"][:], file["lon"][:], file["time"]
        dates = netCDF4.num2date(time[:], time.units, time.calendar)
    with open(table, "w") as out:
        print("time,lat,lon,value,error,withheld", file=out)
        for number, point in enumerate(random.choice(z[0].size, COUNT, replace=False)):
            level, (j, i) = number % len(dates), divmod(point, len(lon))
            value = float(z[level, j, i]) + ERROR * random.standard_normal()
            withheld = number >= COUNT - WITHHELD
            print(dates[level], lat[j], lon[i], f"{value:.2f}", ERROR, withheld, sep=",", file=out)


if __name__ == "__main__":
    sample(*sys.argv[1:])
