"""Configurations that several tests share."""

from launching import TESTS


def toy(name="Linear", **sections):
    """A twin experiment on one of the toy models. Each keyword adds keys to its section."""
    keys = {
        "model": {"name": f"{TESTS / 'toys.py'}:{name}"},
        "window": {"steps": 3, "count": 4},
        "ensemble": {"size": 8, "spread": 0.5},
        "twin": {"error": 0.3, "initial_error": 0.5},
    }
    if "files" in sections.get("observations", ()):
        del keys["twin"]
    return keys | {name: keys.get(name, {}) | extra for name, extra in sections.items()}


def write_table(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path
