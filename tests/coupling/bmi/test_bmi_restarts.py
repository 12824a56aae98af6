"""A BMI model's hidden state across ranks, kills, checkpoints and dropped members."""

import numpy as np
import pytest
from catchments import HARD, cases, unbroken
from launching import assert_same_bits, command, load
from restarting import write_config

from hpc_e4dvar import InputError, StoppedEarly, run
from hpc_e4dvar.experiment.restart import Restart


@pytest.fixture
def case(tmp_path):
    return cases(tmp_path)


@pytest.mark.long
@pytest.mark.launched
@pytest.mark.parametrize("name", ["Killer", "KillerCopies"])
def test_neither_ranks_nor_a_kill_change_the_bits(case, tmp_path, name):
    """Two ranks are killed in the fourth window, and three finish."""
    work = {"workspace": str(tmp_path / "work")}
    keys = case(name, **HARD | {"window": {"shift": 2, "count": 5}, "model": work})
    run(keys, tmp_path / "one")
    words = "run", write_config(tmp_path / "c.toml", keys), "-o", tmp_path / "many", "--resume"
    assert command(*words, ranks=2, env={"KILL": "1"}).returncode != 0
    assert max(tmp_path.glob("many/checkpoint/window-*")).name.endswith("3")
    done = command(*words, ranks=3)
    assert done.returncode == 0, done.stderr
    assert_same_bits(tmp_path / "one", tmp_path / "many")
    assert not list((tmp_path / "work").iterdir())


@pytest.mark.long
@pytest.mark.launched
def test_a_member_is_replaced_alike_by_a_pickle_and_by_replay_on_another_rank(case, tmp_path):
    (tmp_path / "template/fault").write_text("raise")
    sections = {"ensemble": {"size": 3, "minimum": 2}, "window": {"shift": 3, "count": 4}}
    assert run(case("Fragile", **sections), tmp_path / "one").summary["dropped"]
    config = write_config(tmp_path / "c.toml", case("FragileCopies", **sections))
    done = command("run", config, "-o", tmp_path / "many", ranks=5)
    assert done.returncode == 0, done.stderr
    assert_same_bits(tmp_path / "one", tmp_path / "many")


def test_a_clean_stop_keeps_hidden_state_with_checkpoints_off(case, tmp_path, monkeypatch):
    keys = case("Stops", output={"checkpoint_every": 0}, twin={"initial_error": 0.0})
    monkeypatch.setenv("STOP", "1")
    with pytest.raises(StoppedEarly):
        run(keys, tmp_path / "out")
    monkeypatch.delenv("STOP")
    run(keys, tmp_path / "out", resume=True)
    np.testing.assert_array_equal(load(tmp_path / "out")["storage_free"], unbroken(tmp_path, 12))


@pytest.mark.slow
def test_hidden_state_is_checksummed(case, tmp_path):
    def alter(folder):
        data = bytearray((path := folder / "hidden/member-002/bmi.pickle").read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes(data)

    keys, out = case(output={"checkpoint_every": 1}), tmp_path / "out"
    run(keys, tmp_path / "whole")
    run(keys, out, overrides={"window.count": 2})
    alter(max(out.glob("checkpoint/window-*")))
    with pytest.warns(RuntimeWarning, match=r"damaged: .*bmi\.pickle"):
        run(keys, out, resume=True)
    assert_same_bits(tmp_path / "whole", out)
    for folder in out.glob("checkpoint/window-*"):
        alter(folder)
    with pytest.raises(InputError, match=r"no checkpoint .* is whole"):
        run(keys, out, overrides={"window.count": 4}, resume=True)


@pytest.mark.slow
def test_disk_use_does_not_grow_with_the_windows(case, tmp_path, monkeypatch):
    def noted(restart, window):
        save(restart, window)
        paths = [*tmp_path.glob("work/**/*"), *tmp_path.glob("out/checkpoint/*/hidden/**/*")]
        sizes.append((len(paths), sum(path.stat().st_size for path in paths if path.is_file())))

    save, sizes = Restart.save, []
    monkeypatch.setattr(Restart, "save", noted)
    model = {"workspace": str(tmp_path / "work")}
    run(case(**HARD | {"window": {"shift": 2, "count": 12}, "model": model}), tmp_path / "out")
    assert len(sizes) == 12
    assert sizes[2:] == [sizes[2]] * 10
