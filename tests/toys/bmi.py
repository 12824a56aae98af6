"""BMI classes with hidden state, each awkward in its own way."""

import os
import signal
import time
import tomllib
from pathlib import Path

import numpy as np


class Catchment:
    """Two stores in a row, with a lag that no variable shows. It has only the needed methods."""

    def initialize(self, config):
        self.rate = tomllib.loads(Path(config).read_text())["rate"]
        self.age, self.lag = 0, [0.0, 0.0, 0.0]
        self.values = {"storage": np.array([5.0, 3.0]), "discharge": np.zeros(1)}
        self.values |= {"k": np.array([0.3]), "rain": np.array([1.0])}

    def update(self):
        storage, rain = self.values["storage"], self.values["rain"]
        out = storage * [self.rate, self.values["k"][0]]
        storage += [rain[0] - out[0], self.lag.pop(0) - out[1]]
        self.lag.append(out[0])
        self.values["discharge"][:] = out[1]
        self.age += 1
        if self.age % 2 == 0:
            rain[:] = 1 + np.sin(self.age)

    def get_value_ptr(self, name):
        return self.values[name]

    def set_value(self, name, values):
        self.values[name][:] = values


class Whole(Catchment):
    def initialize(self, config):
        super().initialize(config)
        self.rate, self.values["days"] = 0, np.array([0])


class Showers(Catchment):
    """Its rain doubles, so the next is what a factor of 2 has made of the last."""

    def update(self):
        super().update()
        if self.age % 2 == 0:
            self.values["rain"][:] = 2 ** (self.age // 2 % 3)


class Dries(Catchment):
    """A first store that starts low gets a code for good."""

    def update(self):
        dry = self.values["storage"][0] < (4.5 if self.age == 0 else -1e29)
        if dry:
            self.values["storage"][0] = 0
        super().update()
        if dry:
            self.values["storage"][0] = -1e30


class CopiesOnly(Catchment):
    def initialize(self, config):
        super().initialize(config)
        self.curve = lambda x: x


class OpenFile(Catchment):
    def initialize(self, config):
        super().initialize(config)
        self.file = open("log.txt", "w")  # noqa: SIM115

    def finalize(self):
        self.file.close()


class Views(Catchment):
    """Shows a view of the array that it works on, and reads a file by its absolute path."""

    def initialize(self, config):
        super().initialize(config)
        self.shown, self.config = self.values["storage"][:], os.path.abspath(config)

    def update(self):
        self.rate = tomllib.loads(Path(self.config).read_text())["rate"]
        super().update()

    def get_value_ptr(self, name):
        return self.shown if name == "storage" else self.values[name]


class ViewsThatDoNotPickle(Views, CopiesOnly):
    pass


class Global(Catchment):
    """All its instances have one lag."""

    def initialize(self, config):
        super().initialize(config)
        Global.lag = vars(self).pop("lag")


class NoPointers(Catchment):
    def get_value_ptr(self, name):
        raise NotImplementedError

    def get_var_nbytes(self, name):
        return self.values[name].nbytes

    def get_value(self, name, into):
        into[:] = self.values[name]

    def get_var_units(self, name):
        raise NotImplementedError


class Dated(Catchment):
    def get_current_time(self):
        return 24.0 + 6 * self.age

    def get_end_time(self):
        return 24.0 + 6 * 12

    def get_time_units(self):
        return "hours since 2020-01-01"


class Uneven(Dated):
    def get_current_time(self):
        return 24.0 + 6 * self.age + 6 * (self.age > 5)


class Deaf(Catchment):
    def set_value(self, name, values):
        pass


class Random(OpenFile):
    def update(self):
        super().update()
        self.values["storage"] += np.random.default_rng().random()


class Fragile(Catchment):
    """Member 1 fails once, in the way that the file `fault` names."""

    def update(self):
        if self.age == 5 and Path.cwd().name.startswith("member-001"):
            if Path("../cracked").exists():  # it is replaying another's past
                return super().update()
            Path("../cracked").touch()
            faults = {"raise": lambda: 1 / 0, "abort": os.abort, "hang": lambda: time.sleep(60)}
            faults[Path("fault").read_text()]()
        return super().update()


class FragileCopies(Fragile, CopiesOnly):
    pass


class Killer(Catchment):
    """Kills its rank in step 10 of the free run, if the variable KILL is set."""

    def update(self):
        if self.age == 9 and os.environ.get("KILL") and Path.cwd().name.startswith("free"):
            os.kill(os.getpid(), signal.SIGKILL)
        super().update()


class KillerCopies(Killer, CopiesOnly):
    pass


class Stops(OpenFile):
    """Asks for a clean stop in the first window, if the variable STOP is set."""

    def update(self):
        if self.age == 1 and os.environ.get("STOP") and Path.cwd().name.startswith("free"):
            os.kill(os.getpid(), signal.SIGUSR1)
        super().update()


class Late(Catchment):
    """Counts its steps where no pickle sees them, which matters only after step 4."""

    def initialize(self, config):
        super().initialize(config)
        Late.count = 0

    def update(self):
        super().update()
        Late.count += 1
        self.values["storage"] += Late.count > 4


class Diary(Catchment):
    """Keeps files: a new one that it reads only in step 10, and one of the template's."""

    def update(self):
        super().update()
        if self.age % 3 == 0:
            Path("notes").mkdir(exist_ok=True)
            with open("notes/days.txt", "a") as file:
                file.write("day\n")
        if self.age == 7:
            Path("c.toml").write_text(Path("c.toml").read_text() + "#")
        if self.age == 10:
            self.values["storage"] += len(Path("notes/days.txt").read_text().split())
            self.values["storage"] += Path("c.toml").read_text().count("#")


class DiaryCopies(Diary, CopiesOnly):
    pass


class Silts(Catchment):
    """Halves its own k, long after the trials."""

    def update(self):
        super().update()
        if self.age == 8:
            self.values["k"] /= 2


class Reloads(Catchment):
    def update(self):
        super().update()
        self.values["k"][:] = 0.3


class Forgets(Catchment):
    """Setting k empties its lag."""

    def set_value(self, name, values):
        super().set_value(name, values)
        if name == "k":
            self.lag = [0.0, 0.0, 0.0]


class Metered(Dated):
    def get_var_units(self, name):
        return {"rain": "mm h-1"}[name]


class Plate:
    """Heat on 3 × 4 nodes, as the type of grid that its configuration names."""

    def initialize(self, config):
        self.kind, self.heat = config, np.arange(12.0)
        self.y, self.x = np.meshgrid([10.0, 12, 14], [100.0, 105, 110, 115], indexing="ij")

    def update(self):
        self.heat += 0.1 * (np.roll(self.heat, 1) - self.heat)

    def get_value_ptr(self, name):
        return {"plate__temperature": self.heat}[name]

    def set_value(self, name, values):
        self.get_value_ptr(name)[:] = values

    def get_var_units(self, name):
        return "K"

    def get_var_grid(self, name):
        return 0

    def get_grid_type(self, grid):
        return self.kind

    def get_grid_rank(self, grid):
        return 2

    def get_grid_shape(self, grid, into):
        into[:] = 3, 4

    def get_grid_spacing(self, grid, into):
        into[:] = 2, 5

    def get_grid_origin(self, grid, into):
        into[:] = 10, 100

    def get_grid_x(self, grid, into):
        into[:] = self.x[0] if self.kind == "rectilinear" else self.x.ravel()

    def get_grid_y(self, grid, into):
        into[:] = self.y[:, 0] if self.kind == "rectilinear" else self.y.ravel()
