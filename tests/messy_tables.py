"""Seeded tables whose meaning hangs on a few rows, which a share of the file may well lack."""

import random
from datetime import datetime, timedelta

import numpy as np

from hpc_e4dvar.grid.state import Asides, Grid
from hpc_e4dvar.grid.variables import Axis, Clock, Variable

LAT = Axis("lat", np.linspace(-30, 30, 7), "degrees_north", "latitude")
LON = Axis("lon", np.linspace(-40, 40, 9), "degrees_east", "longitude")
_SEA = np.arange(63).reshape(7, 9) % 11 > 0
GRID = Grid(
    [
        Variable("heat", [LAT, LON], "K", lower=0.0, upper=2000.0),
        Variable("rain", [LAT, LON], "mm", mask=_SEA),
    ],
    asides=Asides(levels={"heat": Axis("height", [2.0], "m", "vertical")}),
)
CLOCK = Clock(np.datetime64("2024-03-01"), 86_400.0)

_TIMES = [
    {"time": "%Y-%m-%d %H:%M"},
    {"time": "%d.%m.%Y %H:%M"},
    {"time": "%m/%d/%Y %H:%M"},
    {"date": "%m/%d/%Y", "hour": "%H"},
    {"date": "%Y-%m-%d", "time": "%-H%M"},
    {"date": "%Y-%m-%d", "time": "%I:%M", "ampm": "%p"},
    {"year": "%y", "month": "%m", "day": "%d"},
    {"year": "%Y", "doy": "%j"},
    {"time": "%d/%m/%Y %H:%M", "minuto": "7"},
]


class Maker:
    """One table's `columns`, and the `keys` of `[observations]` that go with them."""

    def __init__(self, seed):
        self.random = own = random.Random(seed)
        self.count = own.choice([24, 40, 90, 260])
        self.columns, self.keys = {}, {}
        self._times()
        self._places()
        self._values()
        self._extras()

    def maybe(self, chance):
        return self.random.random() < chance

    def cells(self, usual, *rare):
        """A choice of the `usual` in each row, but for a row or a stretch with each `rare` one."""
        own = self.random
        cells = [own.choice(usual) for _ in range(self.count)]
        for cell in rare:
            if self.maybe(0.5):
                start, length = own.randrange(self.count), own.choice([1, 1, self.count // 3])
                cells[start : start + length] = [cell] * len(cells[start : start + length])
        return cells

    def _times(self):
        own, kind = self.random, self.random.random()
        days = sorted(own.choice([1, 2, 3, 11, 12, 29, 30]) for _ in range(self.count))
        days = own.sample(days, len(days)) if self.maybe(0.3) else days
        if kind < 0.3:
            self.columns["step"] = [str(day) for day in days]
            if self.maybe(0.5):
                lengths = self.cells([0], 1, 2)
                self.columns["start"] = [str(d - n) for d, n in zip(days, lengths, strict=True)]
                self.columns["end"] = self.columns["step"]
                words = self.cells(["mean"], "sum", "point")
                pairs = zip(words, lengths, self.cells([""], "maximum"), strict=True)
                self.columns["statistic"] = [w if n else other for w, n, other in pairs]
            return
        hours = self.cells([0], 1, 12, 15.5)
        times = [
            datetime(2024, 3, 1) + timedelta(d, hours=h) for d, h in zip(days, hours, strict=True)
        ]
        for name, form in own.choice(_TIMES).items():
            self.columns[name] = [time.strftime(form) for time in times]
        if self.maybe(0.2):
            self.columns["tz"] = self.cells(["UTC"], "CST", "CDT", "Europe/Paris")
        if self.maybe(0.3):
            self.keys["time_zone"] = own.choice(["Europe/Paris", "+02:00"])
        if self.maybe(0.1):
            self.keys["interval"] = {"statistic": "sum", "length": "36 h", "stamp": "end"}

    def _places(self):
        if self.maybe(0.25):
            self.columns["index"] = self.cells(["3", "4", "50"], "70", "125", "500", "")
            if self.maybe(0.4):
                self.columns["lat"] = self.cells(["10"], "north")
            return
        self.columns["lat"] = self.cells(["0", "10", "20"], "12.5", "-27.25", "80")
        west = self.maybe(0.2)
        self.columns["lon (degrees_west)" if west else "lon"] = self.cells(
            ["0", "10"], "33.5", "-5"
        )
        if self.maybe(0.2):
            self.columns["height"] = self.cells(["2"], "2.5", "10", "900")
        if self.maybe(0.15) and not west:
            self.columns["lon"] = self.cells(["0", "10"], "33.5", "350")
            self.columns["lon_hemisphere"] = self.cells(["W", "E"])

    def _values(self):
        rare = ["0.5", "1.250", "-9999", "NA", "", "1.5D+01", "\u22123", "7e3"]
        rare += ["1,275", "1,234.5", "n.d."] * self.maybe(0.15)
        usual = ["280", "281", "290"]
        if self.maybe(0.3) and "index" not in self.columns:
            self.columns["heat"] = self.cells(usual, *self.random.sample(rare, 3))
            self.columns[other := self.random.choice(["rain", "probe"])] = self.cells(usual, "")
            self.keys["variables"] = (
                {"probe": {"variable": "heat"}, "heat": {}} if other == "probe" else None
            )
        else:
            self.columns["value"] = self.cells(usual, *self.random.sample(rare, 3))
            if "index" not in self.columns:
                self.columns["variable"] = self.cells(["heat"], "rain", " HEAT", "snow", "")
                if self.maybe(0.3):
                    other = self.cells([""], "degC")
                    pairs = zip(self.columns["variable"], other, strict=True)
                    self.columns["units"] = ["cm" if n == "rain" else u for n, u in pairs]
        self.columns["error"] = self.cells(["1", "2"], "0.25", "0")

    def _extras(self):
        for name, usual, rare in [
            ("withheld", ["no"], ["yes"]),
            ("qc", ["good"], ["bad", "B", "A"]),
            ("status", ["0"], ["3", "suspect"]),
            ("mark", ["", "1"], ["Z", "K", "7"]),
            ("site", ["Oslo"], ["Zürich", "Ã©", 'a "b"', "two\n1,2,3,4,5,6,7,8\nlines"]),
            ("zone", ["north"], ["PST"] * self.maybe(0.2)),
            ("group", ["a", "b", "c", ""], ["d"]),
        ]:
            if self.maybe(0.22):
                self.columns[name] = self.cells(usual, *rare)
        if "mark" in self.columns:
            self.keys["columns"] = {"flag": "mark"}
        if "site" in self.columns and self.maybe(0.5):
            self.keys["coordinates"] = {"lat": 10.0}
        if "group" in self.columns:
            self.keys["correlation"] = 0.4
        if self.maybe(0.4):
            method, distance = (
                self.random.choice(["select", "average"]),
                self.random.choice([0, 3e3]),
            )
            self.keys["thinning"] = {"method": method, "distance": distance}
            self.keys["background_check"] = 2.0 if self.maybe(0.5) else None

    def saved(self):
        """The bytes of a file, in some dialect and with remarks among its rows."""
        own = self.random
        mark = own.choice(",,;;\t| ")
        swap = str.maketrans(".,", ",.") if self.maybe(0.3) else {}

        def written(name, cell):
            cell = cell.translate(swap) if name not in ("time", "date") else cell
            is_plain = not any(c in cell for c in f'{mark}"\n') and (cell or mark != " ")
            return cell if is_plain else '"' + cell.replace('"', '""') + '"'

        header = mark.join(written("time", name) for name in self.columns)
        cells = ([written(name, cell) for cell in cells] for name, cells in self.columns.items())
        lines = [mark.join(row) for row in zip(*cells, strict=True)]
        for remark in (
            *("", "# checked", header, "-----", "# missing value: -9999"),
            *("# longitude is positive west", "# time zone: +01:00", "# heat: degC"),
        ):
            if self.maybe(0.15):
                lines.insert(own.randrange(len(lines) + 1), remark)
        if self.maybe(0.08):
            lines.insert(own.randrange(len(lines)), own.choice(["1", '"open', "\0"]))
            lines.insert(own.randrange(len(lines)), "2")
        lines[:0] = ["Station export", ""] * self.maybe(0.2) + [header]
        lines += ["", "error: as the maker states it", *["and so on"] * 30] * self.maybe(0.1)
        end = own.choice(["\n"] * 8 + ["\r\n"] * 4 + ["\r\r\n", "\r"])
        text = "\n".join(lines).replace("\n", end) + own.choice([end, end, "", end + "\x1a"])
        encoding = own.choice(["utf-8"] * 8 + ["cp1252"] * 4 + ["utf-8-sig", "utf-16"])
        return text.replace("\u2212", "-" if encoding == "cp1252" else "\u2212").encode(encoding)
