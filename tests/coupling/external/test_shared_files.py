"""Fields that share a raw file or a text, and what a launch would forget there."""

import struct

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from programs import launched

from hpc_e4dvar.config.fields import FieldSection
from hpc_e4dvar.coupling.external import External
from hpc_e4dvar.errors import InputError, ModelFailure
from hpc_e4dvar.formats.fields import Fields

H, V = [10.0, 11.0, 12.0], [1.0, 2.0, 3.0]


def plain(*arrays):
    return np.concatenate(arrays).astype(">f8").tobytes()


def fortran(*arrays):
    markers = [struct.pack(">i", 8 * len(own)) for own in arrays]
    return b"".join(m + plain(own) + m for m, own in zip(markers, arrays, strict=True))


def text(form):
    return lambda h, v: form.format(*h, *v).encode()


@pytest.fixture
def program(tmp_path):
    """Makes a model whose state is in the one file s, and which keeps what it is given."""
    (template := tmp_path / "template").mkdir()
    made = []

    def program(contents, sections, script="touch s", **keys):
        (template / "s").write_bytes(contents)
        common = {"shape": [3]} | ({"dtype": ">f8"} if b"\0" in contents else {})
        fields = Fields({name: FieldSection(**common | own) for name, own in sections.items()})
        keys = {"variables": list(sections), "input": "s", "output": "s"} | keys
        command = ["sh", "-c", f'cp s "$0"; {script}', str(tmp_path / "given")]
        made.append(External(command=command, template=template, fields=fields, **keys))
        return made[-1], fields.warnings

    yield program
    for model in made:
        model.close()


@pytest.mark.parametrize(
    ("form", "h", "v"),
    [
        (fortran, {"offset": 0}, {"offset": 32}),
        (fortran, {"record": 1}, {"record": -1}),
        (lambda h, v: fortran([7], h, [8], v, [9]), {"record": 2}, {"record": 4}),
        (lambda h, v: fortran(h + v, [9]), {"offset": 4}, {"offset": 28}),
        (plain, {}, {"offset": 24}),
        (lambda h, v: plain(h, v, [9]), {"record": 1}, {"record": 2}),
        (text("H\n{} {} {}\n[v]\n{}\n{} {}\nclock\n7\n"), {}, {}),
        (text("a\n7\nb\n{} {} {}\nc\n{} {} {}\n"), {"record": 2}, {"record": 3}),
        (text("{} {} {}\n{} {} {}\n7\n"), {"record": 1}, {"record": 2}),
    ],
)
def test_each_field_has_its_own_part(tmp_path, program, form, h, v):
    model, warnings = program(form(H, V), {"h": h, "v": v})
    assert_array_equal(model.initial_state(), H + V)
    new = [0.5, 1.5, 2.5, 3.5, 4.5, 5.5]
    assert_array_equal(launched(model, new), new)
    assert (tmp_path / "given").read_bytes() == form(new[:3], new[3:])
    assert not warnings


@pytest.mark.parametrize(
    ("contents", "sections", "message"),
    [
        (fortran(H, V), {"h": {"offset": 0}}, "several records of s.*fields.h.record"),
        (b"a\n1 2 3\nb\n4 5 6\n", {"h": {}, "v": {}}, "several records"),
        (b"1 2 3\n", {"h": {}, "v": {}}, "'h' and 'v' overlap"),
        (fortran(H, V), {"h": {"record": 2}, "v": {"record": -1}}, "overlap"),
        (plain(H, V), {"h": {"record": 1, "shape": [6]}, "v": {"record": 2}}, "overlap"),
        (fortran(H, V), {"h": {"record": 3}}, "there are only 2"),
        (fortran([7], H), {"h": {"record": 1}}, "a record of 'h' takes 24"),
        (b"7\n1 2 3\n", {"h": {"record": 1}}, "there are 4 numbers"),
    ],
)
def test_a_doubtful_part_is_refused(program, contents, sections, message):
    with pytest.raises(InputError, match=message):
        program(contents, sections)


def test_a_column_has_records_too(tmp_path, program):
    model, _ = program(b"h\n1\n2\n3\n4\n5\n6\n", {"h": {"format": "table", "record": 1}})
    assert_array_equal(launched(model, H), H)
    assert_array_equal(np.loadtxt(tmp_path / "given", skiprows=1), [*H, 4, 5, 6])


def test_outputs_are_held_to_the_same(program):
    model, warnings = program(b"1 2 3\n", {"h": {}}, "echo 4 5 6 >> s")
    assert_array_equal(launched(model, H), [4, 5, 6])
    assert "the last is taken" in warnings[0]
    model, _ = program(b"1 2 3\n", {"h": {}, "v": {}}, variables=["h"], diagnostics=["v"])
    with pytest.raises(ModelFailure, match="'h' and 'v' overlap"):
        launched(model, H + V)


def test_a_history_may_take_turns_under_headings(program):
    script = r"printf 'h\n1 1 1\nv\n2 2 2\nh\n3 3 3\nv\n4 4 4\n' > out # {steps}"
    sections = {"h": {"record": 1}, "v": {"record": 2}}
    model, _ = program(b"1 2 3\n4 5 6\n", sections, script, output="out", history=True)
    assert_array_equal(launched(model, H + V, count=2), [3, 3, 3, 4, 4, 4])
    with pytest.raises(InputError, match=r"h\.record: with a history"):
        program(b"1 2 3\n4 5 6\n", sections, history=True)


@pytest.mark.parametrize(
    ("script", "carry", "warned"),
    [
        ("sed -i '2s/.*/7 8 9/' s", {}, "changes other numbers"),
        ("sed -i '2s/.*/7 8 9/' s", {"s": "s"}, None),
        ("sed -i '3s/.*/1/' s", {}, None),
        ("touch s; echo 1 > lag", {"s": "s"}, "rewrites lag"),
        ("touch s; echo 1 > lag", {"lag": "lag"}, None),
        ("touch s lag", {}, None),
    ],
)
def test_what_would_be_forgotten_is_warned_of(tmp_path, program, script, carry, warned):
    (tmp_path / "template/lag").write_text("0\n")
    model, warnings = program(b"1 2 3\n4 5 6\n0\n", {"h": {"record": 1}}, script, carry=carry)
    launched(model, H)
    assert [warned in own for own in warnings] == [True] if warned else not warnings
