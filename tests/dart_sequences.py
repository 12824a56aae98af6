"""One small DART observation sequence, in each form that DART writes."""

import struct

TYPES = {4: "GPSRO_REFRACTIVITY", 68: "ACARS_TEMPERATURE"}
COPIES = ["truth", "observations"]
# Value, flag, pressure, type, second of the day and variance.
ROWS = [
    (280.5, 3.25, 50000.0, 68, 3600, 4.0),
    (9.0, 0.0, 60000.0, 4, 7200, 0.25),
    (281.0, 3.5, 70000.0, 68, 9000, 1.0),
]
DAY = 154497


def as_text(flag="Data QC"):
    lines = [" obs_sequence", "obs_type_definitions", 2, *(f"{k} {v}" for k, v in TYPES.items())]
    lines += ["num_copies: 2 num_qc: 2", "num_obs: 3 max_num_obs: 3", *COPIES]
    lines += ["instrument", flag, "first: 1 last: 3"]
    for key, (value, quality, pressure, kind, second, variance) in enumerate(ROWS, 1):
        lines += [f" OBS {key}", 0.0, value, 7.0, quality, "{} {} -1".format(*_links(key))]
        lines += ["obdef", "loc3d", f"1.5 0.5 {pressure} 2", "kind", kind]
        lines += ["gpsroref 1", "0.0 0.0 GPSREF"] * (kind == 4) + [f"{second} {DAY}", variance]
    return "".join(f"{line}\n" for line in lines).encode()


def as_binary(order="<", real="d"):
    def record(layout, *items):
        body = struct.pack(order + layout.replace("r", real), *items)
        return struct.pack(f"{order}i{len(body)}si", len(body), body, len(body))

    out = [record("12s", b"obs_sequence"), record("20s", b"obs_type_definitions"), record("i", 2)]
    out += [record("i31s", code, name.ljust(31).encode()) for code, name in TYPES.items()]
    out += [record("4i", 2, 2, 3, 3)]
    out += [record("64s", name.ljust(64).encode()) for name in (*COPIES, "instrument", "Data QC")]
    out += [record("2i", 1, 3)]
    for key, (value, quality, pressure, kind, second, variance) in enumerate(ROWS, 1):
        out += [record("r", number) for number in (0.0, value, 7.0, quality)]
        out += [record("3i", *_links(key), -1), record("3ri", 1.5, 0.5, pressure, 2)]
        out += [record("i", kind)]
        out += [record("8s", b"gpsroref"), record("2i", 1, 1), record("r", 0.0)] * (kind == 4)
        out += [record("2i", second, DAY), record("r", variance)]
    return b"".join(out)


def _links(key):
    return key - 1 or -1, key + 1 if key < len(ROWS) else -1
