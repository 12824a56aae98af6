"""Python classes through the BMI coupling."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from launching import assert_same_bits, command, load
from restarting import write_config
from toys.bmi import Catchment

from hpc_e4dvar import InputError, RunError, run
from hpc_e4dvar.coupling.model import Model
from hpc_e4dvar.coupling.runs import Needs
from hpc_e4dvar.experiment.load import load_config

TOYS = Path(__file__).parents[1] / "toys/bmi.py"
HARD = {
    "window": {"shift": 2},
    "method": {"iterations": 2, "tolerance": 0},
    "output": {"checkpoint_every": 1},
    "parameters": {"estimate": ["k"], "spread": {"k": 0.2}},
    "fields": {"k": {"transform": "log"}},
}


@pytest.fixture
def case(tmp_path):
    (template := tmp_path / "template").mkdir()
    (template / "c.toml").write_text("rate = 0.2")

    def keys(name="Catchment", **sections):
        model = {"name": "bmi", "class": f"{TOYS}:{name}", "template": str(template)}
        model |= {"config": "c.toml", "variables": ["storage"], "diagnostics": ["discharge"]}
        own = {
            "model": model,
            "window": {"steps": 4, "count": 3},
            "ensemble": {"size": 4, "spread": 0.3},
            "twin": {"error": 0.05},
        }
        return {name: own.get(name, {}) | sections.get(name, {}) for name in own | sections}

    return keys


def unbroken(folder, steps, before=lambda model, step: None):
    """The storage of the model's own run, at each step."""
    (model := Catchment()).initialize(folder / "template/c.toml")
    found = [model.values["storage"].copy()]
    for step in range(steps):
        before(model, step)
        model.update()
        found.append(model.values["storage"].copy())
    return np.array(found)


def free_run(keys, folder, expected):
    """The free run less `expected`, at each stored step."""
    keys["twin"] = keys["twin"] | {"initial_error": 0.0}
    run(keys, folder / "out")
    result = load(folder / "out")
    return result["storage_free"].values - expected[result["step"].values]


def built(keys):
    config = load_config(keys)
    return Model.build("bmi", config.model.arguments, sections=config.fields)


def test_the_free_run_is_the_models_own(case, tmp_path):
    assert not free_run(case(**HARD), tmp_path, unbroken(tmp_path, 12)).any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model's instances share")
@pytest.mark.parametrize(
    ("name", "back", "stored"),
    [
        ("NoPointers", "pickling", "pickling"),
        ("Views", "pickling", "pickling"),
        ("CopiesOnly", "copying", "replay"),
        ("OpenFile", "replay", "replay"),
        ("ViewsThatDoNotPickle", "replay", "replay"),
        ("Global", "replay", "replay"),
    ],
)
def test_every_way_to_keep_hidden_state_gives_the_same_bits(case, tmp_path, name, back, stored):
    run(case(**HARD), tmp_path / "plain")
    run(case(name, **HARD), tmp_path / "other", overrides={"window.count": 2})
    run(case(name, **HARD), tmp_path / "other", resume=True)
    assert_same_bits(tmp_path / "plain", tmp_path / "other")
    model = built(case(name))
    account = " ".join(model.coupling.account(Needs("a", "b"), [0, 1]))
    model.close()
    assert f"goes back by {back}" in account
    assert f"resumed by {stored}" in account


def test_a_moved_case_resumes_and_a_changed_class_does_not(case, tmp_path):
    keys = case(model={"class": "m.py:Catchment", "template": "template"}, **HARD)
    (first := tmp_path / "first").mkdir()
    shutil.copy(TOYS, first / "m.py")
    shutil.copytree(tmp_path / "template", first / "template")
    run(write_config(first / "c.toml", keys), tmp_path / "out", overrides={"window.count": 1})
    second = first.rename(tmp_path / "second")
    run(second / "c.toml", tmp_path / "out", overrides={"window.count": 2}, resume=True)
    (second / "m.py").write_text(TOYS.read_text() + "\n")
    with pytest.raises(InputError, match=r"model\.class: .* has changed"):
        run(second / "c.toml", tmp_path / "out", resume=True)


def test_a_factor_multiplies_the_models_own_rain_once(case, tmp_path):
    def doubled(model, step):
        model.values["rain"] *= 2 if step % 2 == 0 else 1

    keys = case(model={"factors": {"wet": "rain"}}, fields={"wet": {"value": 2}})
    assert not free_run(keys, tmp_path, unbroken(tmp_path, 12, doubled)).any()


def test_inputs_come_from_a_table_and_attributes_can_be_set(case, tmp_path):
    def fed(model, step):
        model.values["rain"][:], model.rate = 3 * step, 0.1

    (tmp_path / "template/f.csv").write_text("day,P\n" + "".join(f"{n},{n}\n" for n in range(12)))
    keys = case(
        model={"inputs": {"rain": "f.csv:P"}, "factors": {"wet": "rain"}},
        fields={"wet": {"value": 3}, "rate": {"value": 0.1, "path": ".rate"}},
    )
    assert not free_run(keys, tmp_path, unbroken(tmp_path, 12, fed)).any()
    with pytest.raises(InputError, match="ends at step 12"):
        run(keys, tmp_path / "long", overrides={"window.count": 4})


@pytest.mark.slow
@pytest.mark.parametrize("text", ["rate = {rate}", "rate = 0.2"])
def test_a_number_is_estimated_through_a_placeholder_or_a_variable(case, tmp_path, text):
    truth = unbroken(tmp_path, 12)
    rows = [f"{step},storage,0,{truth[step, 0]},0.001\n" for step in range(1, 13)]
    (tmp_path / "o.csv").write_text("step,variable,node,value,error\n" + "".join(rows))
    (tmp_path / "template/c.toml").write_text(text)
    keys = case(
        ensemble={"size": 8, "spread": 0.001},
        method={"iterations": 3},
        observations={"files": [str(tmp_path / "o.csv")]},
        parameters={"estimate": ["rate"], "spread": {"rate": 0.05}},
        fields={"rate": {"value": 0.25, "path": ".rate"}},
    )
    del keys["twin"]
    run(keys, tmp_path / "out")
    assert load(tmp_path / "out")["rate_analysis"].values[-1] == pytest.approx(0.2, abs=1e-3)


def test_the_clock_and_the_end_are_the_models(case, tmp_path):
    model = built(case("Dated"))
    model.close()
    assert (str(model.clock.start)[:13], model.clock.step_seconds) == ("2020-01-02T00", 21600)
    assert model.last_step == 12
    with pytest.raises(RunError, match="steps differ in length"):
        run(case("Uneven"), tmp_path / "out")


@pytest.mark.slow
def test_a_member_that_raises_crashes_or_hangs_is_replaced(case, tmp_path, capfd):
    for fault, model in (("raise", {}), ("abort", {"isolate": True}), ("hang", {"time_limit": 2})):
        (tmp_path / "template/fault").write_text(fault)
        model |= {"workspace": str(tmp_path / "work")}
        run(case("Fragile", model=model, ensemble={"minimum": 3}), tmp_path / fault)
        words = {"raise": "ZeroDivision", "abort": "signal 6", "hang": "model.time_limit"}
        assert words[fault] in capfd.readouterr().err
        assert_same_bits(tmp_path / "raise", tmp_path / fault)
        assert not list((tmp_path / "work").iterdir())


@pytest.mark.parametrize(
    ("name", "sections", "words"),
    [
        ("Deaf", {}, "keeps its values when it is set"),
        ("Random", {"method": {"iterations": 2}}, "method.iterations: .* other values"),
        ("Catchment", {"model": {"variables": ["stock"]}}, "model.variables: 'stock' cannot be"),
        ("Catchment", {"model": {"config": "no.toml"}}, "FileNotFoundError"),
        ("Catchment", {"model": {"library": "no.so"}}, "either it or model.library"),
        ("Catchment", {"model": {"class": "Catchment"}}, "model.class: write"),
        ("Catchment", {"fields": {"storage": {"format": "raw"}}}, "for external programs"),
        ("Catchment", {"fields": {"nothing": {"value": 1}}}, "nothing"),
        ("Catchment", {"model": {"inputs": {"rain": "c.toml"}}}, "file:column"),
    ],
)
def test_what_cannot_work_is_refused(case, tmp_path, name, sections, words):
    with pytest.raises(InputError, match=words):
        run(case(name, **sections), tmp_path / "out")


@pytest.mark.launched
def test_ranks_do_not_change_the_bits(case, tmp_path):
    keys = case("CopiesOnly", **HARD)
    run(keys, tmp_path / "one")
    words = "run", write_config(tmp_path / "c.toml", keys), "-o", tmp_path / "many"
    for more, ranks in ((("--set", "window.count=2"), 2), (("--resume",), 3)):
        done = command(*words, *more, ranks=ranks)
        assert done.returncode == 0, done.stderr
    assert_same_bits(tmp_path / "one", tmp_path / "many")
