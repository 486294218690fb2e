from datetime import date

import numpy as np
import pandas as pd
import pytest

import bayes_seir as bs
from bayes_seir.errors import InputError, UnusableRegion
from bayes_seir.study.presets import load_preset
from bayes_seir.study.selection import Selection
from bayes_seir.study.settings import Settings
from bayes_seir.study.setup import prepare


def counts(confirmed, population=10**7):
    confirmed = np.round(np.asarray(confirmed, dtype=float))
    dates = pd.date_range("2021-03-01", periods=len(confirmed), name="date")
    columns = {"confirmed": confirmed, "deaths": confirmed // 50, "recovered": confirmed // 5}
    return bs.Counts("Atlantis", pd.DataFrame(columns, dates), population)


def slowing(days=60):
    return counts(200 * np.exp(np.cumsum(np.where(np.arange(days) <= 20, 0.2, 0.02))))


def test_presets_agree_with_the_reference_settings(reference_data):
    for row in pd.read_csv(reference_data / "efimov" / "settings.csv").to_dict("records"):
        preset = load_preset(row.pop("preset"))
        ours = Settings(**preset.defaults | preset.listed(row.pop("region")))
        assert ours.model_dump(mode="json", include=set(row)) == row


def test_an_unlisted_region_gets_a_lockdown_from_its_training_days():
    setup = prepare(slowing(), overrides={"holdout": 14})
    assert setup.settings.lockdown == date(2021, 3, 21 - setup.settings.tau_r)
    assert any("inferred" in note for note in setup.notes)

    changed = slowing()
    changed.table.iloc[-14:] *= 3
    assert prepare(changed, overrides={"holdout": 14}).settings == setup.settings


def test_the_user_comes_before_the_preset():
    setup = prepare(bs.example("Italy"), "efimov-june", {"alpha1": "3", "holdout": 7})
    assert (setup.settings.alpha1, setup.settings.alpha2) == (3, 7.7)
    assert len(setup.counts) - len(setup.training) == 7


def test_every_trim_of_the_window_is_noted():
    setup = prepare(counts(np.arange(800) ** 2))
    assert setup.counts.table["confirmed"].iloc[0] == 100
    assert [note.split()[0] for note in setup.notes[:2]] == ["Starts", "Ends"]


@pytest.mark.parametrize("step", [1, 7])
def test_a_long_series_start_owes_nothing_to_days_after_the_training(step):
    quiet = counts(np.r_[np.ones(150), np.linspace(1, 900, 650)])
    quiet.table[np.arange(800) % step > 0] = np.nan
    setup = prepare(quiet)
    assert setup.training.table["confirmed"].max() >= 100
    quiet.table.loc[setup.training.dates[-1] + pd.Timedelta(days=1) :] *= 1000
    assert prepare(quiet).settings == setup.settings


def test_an_inherited_alpha_never_outgrows_the_population():
    setup = prepare(counts(np.linspace(1000, 4000, 40), population=10_000))
    assert setup.settings.alpha1 * setup.training.table["confirmed"].max() <= 5000.01


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"holdout": 58}, "hold-out of 58 days"),
        ({"population": 500}, "below the .* confirmed cases"),
        ({"start": "2021-04-01", "end": "2021-03-01"}, "is after end"),
        ({"end": "2019-01-01"}, "the data run from 2021-03-01"),
        ({"alpha1": 1e5}, "more infections than the population"),
        ({"alpah1": 2}, "unknown key 'alpah1'. Did you mean 'alpha1'"),
        ({"end": "9999-01-01"}, "end = '9999-01-01'"),
        ({"delta": "nan"}, "delta"),
        ({"lockdown": "spring"}, "lockdown"),
    ],
)
def test_impossible_settings_are_refused_in_one_line(overrides, message):
    with pytest.raises(InputError, match=message) as refusal:
        prepare(slowing(), overrides=overrides)
    assert "\n" not in str(refusal.value)


def test_a_region_without_cases_is_unusable():
    with pytest.raises(UnusableRegion, match="zero"):
        prepare(counts(np.zeros(30)))


def test_the_examples_are_one_real_table_and_eight_marked_simulations():
    examples = Selection.of()
    real, *simulated = map(examples.read, examples.names)
    assert not real.simulated
    assert real.table.iloc[-1].tolist() == [29567, 1698, 4955]
    assert len(simulated) == 8
    assert all(each.simulated and each.region.endswith("(simulated)") for each in simulated)
    assert bs.example("italy").digest() == simulated[1].digest()


def test_a_preset_selects_its_regions_that_the_data_have(reference_data):
    names = Selection.of(str(reference_data / "jhu"), preset="efimov-june").names
    assert names == ["France", "Italy", "Spain", "Germany", "Brazil", "Russia", "China"]


def test_a_lockdown_after_the_data_is_noted():
    assert not prepare(slowing(), overrides={"lockdown": "2021-03-17"}).notes
    (note,) = prepare(slowing(), overrides={"lockdown": "2022-03-17"}).notes
    assert "2022-03-17 is after the last day" in note


def test_a_file_without_regions_cannot_stand_for_two(tmp_path):
    path = str(tmp_path / "cases.csv")
    slowing().table.to_csv(path)
    assert Selection.of(path, ["North"], by_region={"North": {"delta": 0.1}}).names == ["North"]
    for asked in ({"regions": ["North", "South"]}, {"by_region": {"North": {"delta": 0.1}}}):
        with pytest.raises(InputError, match="no region column"):
            Selection.of(path, **asked).setups()


def test_regions_that_a_preset_leaves_out_are_noted(tmp_path):
    path = str(tmp_path / "cases.csv")
    names = ["France", *(f"Isle {k}" for k in range(20))]
    pd.concat(slowing().table.assign(region=name) for name in names).to_csv(path)
    assert Selection.of(path).names == ["France"]
    assert Selection.of(path).notes[0].startswith("Took 1 of the 21 regions")
    assert Selection.of(path, ["Isle 1"]).notes == Selection.of(path, ["all"]).notes == []
