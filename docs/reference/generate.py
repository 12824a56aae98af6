"""Write python.md from the docstrings of the public names.

python docs/reference/generate.py
"""

import dataclasses
import inspect
import re
from pathlib import Path

import hpc_e4dvar

PAGE = Path(__file__).with_name("python.md")
HEAD = """# Python names

These are the names in `hpc_e4dvar.__all__`. They keep working in later releases, and every
submodule is internal. [Calling from Python](../how-to/call-from-python.md) has examples.
`python docs/reference/generate.py` writes this page from the docstrings, so make changes there.
"""
#: The start of a line that describes arguments or attributes, as in "energy, modes: ...".
ENTRY = re.compile(r"^ *([a-z_]+(?:, [a-z_]+)*): ")


def signature(name: str, thing) -> str:
    """How `thing` is called. Annotations are left out, since NumPy's differ between releases."""
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return f"class {name}({', '.join(base.__name__ for base in thing.__bases__)})"
    parameters = inspect.signature(thing).parameters.values()
    bare = inspect.Signature([one.replace(annotation=one.empty) for one in parameters])
    line = f"{name}{bare}"
    if len(line) <= 100:
        return line
    arguments = str(bare)[1:-1].split(", ")
    return f"{name}(\n" + "".join(f"    {argument},\n" for argument in arguments) + ")"


def prose(docstring: str) -> str:
    """A docstring as Markdown, in which a paragraph of entries becomes a list."""
    paragraphs = []
    for paragraph in docstring.split("\n\n"):
        lines = paragraph.splitlines()
        if lines[0].endswith(":") and len(lines[0].split()) == 1:
            paragraphs.append(lines.pop(0))
        if lines and ENTRY.match(lines[0]):
            lines = [
                ENTRY.sub(r"- `\1`: ", line) if ENTRY.match(line) else "  " + line.strip()
                for line in lines
            ]
        paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs)


def section(name: str) -> str:
    thing = getattr(hpc_e4dvar, name)
    if not callable(thing):
        return f"## `{name}`\n\nThe release, as a string.\n"
    parts = [f"## `{name}`", f"```text\n{signature(name, thing)}\n```"]
    parts.append(prose(inspect.getdoc(thing)))
    if dataclasses.is_dataclass(thing):
        parts += [
            f"`{name}.{key}`: {inspect.getdoc(member)}"
            for key, member in vars(thing).items()
            if inspect.isdatadescriptor(member) and not key.startswith("_")
        ]
    return "\n\n".join(parts) + "\n"


def page() -> str:
    return "\n".join([HEAD, *map(section, hpc_e4dvar.__all__)])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
