"""Python classes through the BMI coupling."""

import re
import shutil
import tomllib
from contextlib import closing

import numpy as np
import pytest
from catchments import HARD, TOYS, built, cases, free_run, unbroken
from launching import assert_same_bits, load
from restarting import write_config
from toys import bmi

from hpc_e4dvar import InputError, RunError, run
from hpc_e4dvar.coupling.bmi import lives
from hpc_e4dvar.coupling.rehearsal import Rehearsal
from hpc_e4dvar.coupling.runs import Needs


@pytest.fixture
def case(tmp_path):
    return cases(tmp_path)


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


@pytest.mark.parametrize("name", ["Catchment", "Showers"])
def test_a_factor_multiplies_the_models_own_rain_once(case, tmp_path, name):
    def doubled(model, step):
        model.values["rain"] *= 2 if step % 2 == 0 else 1

    keys = case(name, model={"factors": {"wet": "rain"}}, fields={"wet": {"value": 2}})
    expected = unbroken(tmp_path, 12, doubled, getattr(bmi, name))
    assert abs(free_run(keys, tmp_path, expected)).max() < 1e-12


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
        fields={"rate": {"value": 0.25} | ({} if "{" in text else {"path": ".rate"})},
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
        said = capfd.readouterr().err
        assert words[fault] in said
        assert "member 1, going from step 5 to step 6" in said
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
        ("Catchment", {"fields": {"*": {"value": 1}}}, "a section of its own"),
        ("Catchment", {"fields": {"nothing": {"value": 1}}}, "nothing"),
        ("Catchment", {"model": {"inputs": {"rain": "c.toml"}}}, "file:column"),
    ],
)
def test_what_cannot_work_is_refused(case, tmp_path, name, sections, words):
    with pytest.raises(InputError, match=words):
        run(case(name, **sections), tmp_path / "out")


def test_a_placeholder_cannot_vary_in_time_unless_it_has_a_path(case, tmp_path):
    red = {"estimate": ["rate"], "spread": {"rate": 0.5}, "time_scale": {"rate": 3}}
    rate = {"value": 0.2, "transform": "logit", "lower": 0.1, "upper": 0.4}
    keys = case(parameters=red, fields={"rate": rate | {"path": ".rate"}})
    run(keys, tmp_path / "variable")
    (tmp_path / "template/c.toml").write_text("rate = {rate}")
    run(keys, tmp_path / "both")
    assert_same_bits(tmp_path / "variable", tmp_path / "both")
    with pytest.raises(InputError, match=r"time_scale\.rate: .* only when it starts"):
        run(case(parameters=red, fields={"rate": rate}), tmp_path / "text")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model's instances share")
def test_what_a_pickle_loses_is_found_before_it_matters(case, tmp_path):
    expected = unbroken(tmp_path, 12, kind=bmi.Late)
    assert not free_run(case("Late", **HARD), tmp_path, expected).any()


@pytest.mark.slow
def test_going_ahead_changes_no_bit(case, tmp_path, monkeypatch):
    keys = case(**HARD | {"window": {"steps": 7, "shift": 5}})
    run(keys, tmp_path / "ahead")
    for values in (1, 9):  # one stop at a time, and three
        monkeypatch.setattr(lives, "_AHEAD_VALUES", values)
        run(keys, tmp_path / str(values))
        assert_same_bits(tmp_path / "ahead", tmp_path / str(values))


def test_a_whole_number_does_not_round_what_it_is_given(case, tmp_path):
    keys = case("Whole", fields={"rate": {"value": 0.2, "path": ".rate"}})
    assert not free_run(keys, tmp_path, unbroken(tmp_path, 12)).any()
    with pytest.raises(InputError, match="'days' holds whole numbers"):
        run(case("Whole", fields={"days": {"value": 0.5}}), tmp_path / "array")


def test_the_manuals_class_runs_with_its_uncertain_rain(tmp_path):
    page = (TOYS.parents[2] / "docs/how-to/bmi.md").read_text()
    first, *others = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", page, re.S))
    rain = next(keys for keys in others if "parameters" in keys)
    (tmp_path / "catchment.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    (template := tmp_path / "template").mkdir()
    (template / "catchment.toml").write_text("rate = 0.1")
    (template / "forcing.csv").write_text("day,precipitation\n" + "1,2\n" * 8)
    keys = rain | {"model": first["model"] | rain["model"], "window": {"steps": 4, "count": 2}}
    keys |= {"ensemble": {"size": 5, "spread": {"storage": 1}}, "twin": {"error": 0.1}}
    run(write_config(tmp_path / "c.toml", keys), tmp_path / "out")
    assert load(tmp_path / "out")["storage_free"][-1] == pytest.approx(20 + 30 * 0.9**8)


def test_a_launchs_placeholders_are_refused(case, tmp_path):
    (tmp_path / "template/c.toml").write_text("rate = 0.2  # {steps}")
    with pytest.raises(InputError, match=r"c\.toml has \{steps\}"):
        run(case(model={"substitute": ["c.toml"]}), tmp_path / "out")


def test_a_diagnostic_starts_as_the_model_has_it_or_else_as_after_a_step(case):
    for fields, expected in (({}, 0.0), ({"discharge": {"transform": "log"}}, 3 * 0.3)):
        with closing(built(case(fields=fields))) as model:
            assert model.initial_state().tolist() == [5, 3, expected]


def test_a_dry_cell_is_named_or_left_out(case, tmp_path):
    keys = case("Dries", ensemble={"size": 8, "spread": 1.0}, window={"count": 1})
    with pytest.raises(RunError, match=r"member \d became -1e\+30 in .storage. at node = 0"):
        run(keys, tmp_path / "named")
    run(keys | {"fields": {"storage": {"missing": -1e30}}}, tmp_path / "out")
    assert np.nanmax(abs(load(tmp_path / "out")["storage_analysis"].values)) < 20


@pytest.mark.slow
def test_a_rehearsals_instances_end_with_it(case, tmp_path):
    with closing(built(case(model={"workspace": str(tmp_path / "work")}))) as model:
        for _ in range(3):
            list(Rehearsal(model, model.initial_state()[None], Needs()).forecast([2]))
        assert len(list(tmp_path.glob("work/*/*"))) == 1


def test_a_sum_over_an_interval_adds_the_models_own_steps(case, tmp_path):
    (table := tmp_path / "o.csv").write_text(
        "start,end,statistic,variable,node,value,error\n"
        "2020-01-02T06:00,2020-01-03T00:00,sum,storage,1,0,100\n"
    )
    keys = case("Dated", observations={"files": [str(table)]}, ensemble={"spread": 1e-9})
    del keys["twin"]
    run(keys, tmp_path / "out")
    found = load(tmp_path / "out", "observations.nc")["background"].item()
    assert found == pytest.approx(unbroken(tmp_path, 4)[2:, 1].sum())
