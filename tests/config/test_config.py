"""Configurations: good ones as people save them, and clear messages for bad ones."""

import pytest
import tomli_w
from launching import TESTS
from setups import toy

from hpc_e4dvar import InputError, run
from hpc_e4dvar.experiment.load import case_text, dump_config, load_config, parse_overrides


@pytest.mark.parametrize("case", ["soil", "soil-grid", "lorenz96", "lorenz96-adaptive"])
def test_the_stored_configuration_loads_as_the_same_one(tmp_path, case):
    (tmp_path / "c.toml").write_text(dump_config(load_config(case)))
    assert load_config(tmp_path / "c.toml").model_dump() == load_config(case).model_dump()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_file_as_people_save_it(tmp_path, encoding, newline):
    text = "# Böden, 20 °C\n" + case_text("soil").replace("[window]\nsteps", "[Window]\nSteps")
    (tmp_path / "c.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    assert load_config(tmp_path / "c.toml").model_dump() == load_config("soil").model_dump()


def test_paths_start_from_the_file_or_from_where_they_were_typed(tmp_path, monkeypatch):
    (tmp_path / "case").mkdir()
    keys = toy(observations={"files": ["o.csv"]}) | {"model": {"name": "soil-station"}}
    keys["model"]["station"] = "a.txt"
    (tmp_path / "case" / "c.toml").write_text(tomli_w.dumps(keys))
    monkeypatch.chdir(tmp_path)
    assert load_config("case/c.toml").model.arguments["station"] == tmp_path / "case" / "a.txt"
    config = load_config("case/c.toml", {"model.station": "b.txt"})
    assert config.model.arguments["station"] == tmp_path / "b.txt"
    assert config.observations.files == [tmp_path / "case" / "o.csv"]


def test_values_on_the_command_line():
    words = ["a=1", "b=1e-3", "c=adaptive", "d=[ks,b]", "e=None", "f=x=y.txt", "g={z=2}", "h=True"]
    values = [1, 0.001, "adaptive", ["ks", "b"], None, "x=y.txt", {"z": 2}, True]
    assert list(parse_overrides(words).values()) == values


def test_modes_from_outside_replace_the_energy_and_back():
    assert load_config("soil", {"method.modes": 4}).method.energy is None
    assert load_config("lorenz96", {"method.energy": 0.9}).method.modes is None


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"ensemble.sise": 3}, "ensemble.sise: there is no such key. Did you mean 'size'?"),
        ({"methods.name": "pod"}, "Did you mean 'method'?"),
        ({"method.inflation": 1.1}, "Did you mean 'ensemble.inflation'?"),
        ({"method.name": "ektf"}, "Did you mean 'etkf'?"),
        ({"ensemble.size": 1}, "ensemble.size: 1 cannot be used"),
        ({"ensemble.size": True}, "ensemble.size: give a number"),
        ({"ensemble.size": 10**9}, "4096"),
        ({"ensemble.spread": None}, "ensemble.spread: this is required"),
        ({"ensemble.spread": float("nan")}, "finite"),
        ({"ensemble.spread": {"stat": 1}}, "Did you mean 'state'?"),
        ({"ensemble.inflation": "auto"}, "'adaptive'"),
        ({"ensemble.correlation": {"depth": 1}}, "no such axis"),
        ({"method.modes": 9}, "9 modes cannot come from 8 members"),
        ({"method.modes": 2, "method.energy": 0.9}, "Keep one"),
        ({"window.shift": 4}, "longer than window.steps"),
        ({"window.count": None}, "window.count"),
        ({"window": 3}, "a table of keys"),
        ({"localization.radius": 2}, "no coordinates"),
        ({"localization.radius": 2, "method.name": "enkf"}, "cannot be localised"),
        ({"parameters.estimate": ["ks"]}, "declares no 'ks'"),
        ({"twin": None}, "there are no observations"),
        ({"twin.indices": [6]}, "rows 0 to 5"),
        ({"twin.model.size": 7}, "same size"),
        ({"model.sice": 3}, "model.sice: the model has no such key. Did you mean 'size'?"),
        ({"model.size": "many"}, "model.size: 'many' cannot be used"),
        ({"model.name": "soyl"}, "Did you mean 'soil'?"),
        ({"model.name": "absent.py:Model"}, "there is no file"),
        ({"model.name": f"{TESTS}/toys/linear.py:Linaer"}, "Did you mean 'Linear'?"),
        ({"model.name": "no_such_package:Model"}, "does not load"),
        ({"model.name": "fractions:Fraction"}, "has no 'size'"),
        ({"model.name": "soil", "localization.radius": 2}, "no variable has horizontal axes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, overrides, message):
    with pytest.raises(InputError) as caught:
        run(toy(), tmp_path / "out", overrides=overrides)
    assert message in str(caught.value)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("line", "hint"),
    [("name = soil", "in quotes"), ("name = “soil”", "curly"), ("x = 0,5", "with a point")],
)
def test_a_syntax_error_names_the_line_and_the_fix(tmp_path, line, hint):
    (tmp_path / "c.toml").write_text(f"[model]\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"c.toml: .*line 2.*{hint}"):
        load_config(tmp_path / "c.toml")


@pytest.mark.parametrize(
    ("changes", "span"),
    [
        ({}, 6),
        ({"model.name": "soil", "model.size": None}, 1),
        ({"method": {"name": "4dvar"}, "localization": None, "ensemble.size": None}, 1),
    ],
)
def test_auto_spans_all_ranks_unless_members_must_stay_whole(changes, span):
    assert load_config("lorenz96-large", changes).parallel.span(6) == span
