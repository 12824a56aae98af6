"""Shared libraries with global state, against the same model as a Python class."""

import shutil
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from catchments import HARD, built, cases
from launching import TESTS, assert_same_bits, load

from hpc_e4dvar import InputError, RunError, run
from hpc_e4dvar.coupling.bmi import wire

SHAPES = {"storage": {"shape": [2]}, "discharge": {"shape": [1]}, "k": {"shape": [1]}}


@pytest.fixture
def case(tmp_path):
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    classes = cases(tmp_path)

    def keys(style=None, **sections):
        own = classes(**sections)
        if style:
            if not (library := tmp_path / f"lib{style}.so").exists():
                words = "-shared", "-fPIC", f"-D{style}", TESTS / "toys/catchment.c", "-lm"
                subprocess.run(["cc", *words, "-o", library], check=True, timeout=60)
            own["model"]["library"] = str(library)
            del own["model"]["class"]
        return own

    return keys


@pytest.mark.slow
@pytest.mark.parametrize("style", ["GLOBAL", "STRUCT", "HANDLE", "BARE"])
def test_each_style_of_library_gives_what_the_class_does(case, tmp_path, style):
    fields = {n: own | HARD["fields"].get(n, {}) for n, own in SHAPES.items()}
    sections = HARD | {"window": {"shift": 2, "count": 2}}
    sections |= {"fields": fields} if style == "BARE" else {}
    run(case(**sections), tmp_path / "class")
    run(case(style, **sections), tmp_path / "library")
    expected, found = load(tmp_path / "class"), load(tmp_path / "library")
    for name in ("storage_free", "storage_analysis", "discharge_analysis", "k_analysis"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-11)
    if style != "BARE":
        assert found["storage_free"].units == "mm"
        assert str(found["time"].values[-1]).startswith("2020-01-07T00")


@pytest.mark.slow
def test_a_library_that_fails_crashes_stops_or_hangs_is_a_failed_member(case, tmp_path, capfd):
    causes = {"fail": "status 1", "crash": "signal 6", "stop": "status 0", "hang": "time_limit"}
    for fault, cause in causes.items():
        (tmp_path / "template/fault").write_text(fault)
        model = {"time_limit": 2} if fault == "hang" else {}
        run(case("GLOBAL", model=model, ensemble={"minimum": 3}), tmp_path / fault)
        said = capfd.readouterr().err
        for words in (cause, "member 1, going from step 5 to step 6", "the store is cracked"):
            assert words in said
        assert_same_bits(tmp_path / "fail", tmp_path / fault)
    (tmp_path / "template/fault").write_text("stop")
    with pytest.raises(RunError, match=r"member 1.*exit status 0"):
        run(case("GLOBAL"), tmp_path / "strict")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("style", "model", "words"),
    [
        ("STRUCT", {"register": "fill"}, r"names fill\(\), which model.library lacks"),
        ("GLOBAL", {"variables": ["stock"]}, "'stock' cannot be read: get_var_nbytes"),
        ("BARE", {}, "`shape` in .fields."),
    ],
)
def test_what_a_library_lacks_is_named(case, style, model, words):
    with pytest.raises(InputError, match=words), closing(built(case(style, model=model))):
        pass


def test_messages_of_any_length_arrive_whole_and_in_order():
    random = np.random.default_rng(0)
    sent = [random.random(length)[::2] for length in (0, 1, 9, 2, 500_000, 3)]
    ours, theirs = socket.socketpair()
    with ThreadPoolExecutor(1) as pool, ours, theirs:
        pool.submit(lambda: [wire.send(theirs.fileno(), {"x": own}) for own in sent])
        for own in sent:
            found = wire.receive(ours.fileno())["x"]
            assert found.flags.writeable
            np.testing.assert_array_equal(found, own)
