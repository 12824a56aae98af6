"""Made-up members and measurements. Veros's arrays are (x, y, z, time level), and 0 on land."""

import shutil
import sys

import h5py
import numpy as np

random = np.random.default_rng([int(sys.argv[2]), sys.argv[1] == "observe"])
if sys.argv[1] == "perturb":  # 16 cosine patterns in latitude and depth, of which 4 are strong
    y, z = (np.cos(np.outer(np.linspace(0, np.pi, n), range(4))) for n in (46, 15))
    draws = random.normal(size=(9, 4, 4)) * np.pad([[0.3] * 2] * 2, (0, 2), constant_values=0.01)
    draws[:8] -= draws[:8].mean(axis=0)
    for n, draw in enumerate(draws):
        name = shutil.copy("template/start.h5", f"members/{n}.h5" if n < 8 else "truth/0.h5")
        with h5py.File(name, "r+") as file:
            temp = file["core/temp"][()]
            file["core/temp"][()] = temp + (temp != 0) * (y @ draw @ z.T)[:, :, None]
else:  # 12 profiles, at Veros's current time level
    print("step,variable,x,y,z,level,value,error")
    for step in (6, 12, 18):
        with h5py.File(f"truth/{step}.h5") as file:
            temp, now = file["core/temp"][()], file["core/tau"][()]
        for n, z in np.ndindex(12, 15):
            place = 6 + 10 * (n % 3), 4 + 3 * n, z, now
            print(step, "temp", *place, random.normal(temp[place], 0.05), 0.05, sep=",")
