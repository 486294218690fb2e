import re

import pytest

from bayes_seir.errors import InputError
from bayes_seir.shipped import MODELS
from bayes_seir.study.specs import load_spec, model_names


@pytest.mark.parametrize("name", model_names())
def test_every_shipped_prior_gives_its_reason(name):
    assert all(len(prior.reason) > 20 for prior in load_spec(name).priors.values())


def test_a_users_file_changes_only_what_it_names(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(
        'kind = "seird"\n[priors.sigma]\ndistribution = "fixed"\nvalue = 0.2\n[sampler]\ndraws = 50'
    )
    own, shipped = load_spec(path), load_spec("seird")
    assert (own.name, own.priors["sigma"].support, own.sampler.draws) == ("mine", (0.2, 0.2), 50)
    assert (own.priors["b"], own.sampler.tune) == (shipped.priors["b"], shipped.sampler.tune)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[priors.gama]\ndistribution = "fixed"\nvalue = 1', "Did you mean 'gamma'"),
        ('[priors.a]\ndistribution = "lognormal"\nmedian = 1\nlog_sd = -1', "priors.a.log_sd"),
        ('[priors.a]\ndistribution = "lognormal"\nmedian = 1', "takes median and log_sd"),
        ('[priors.a]\ndistribution = "uniform"\nlower = 2\nupper = 1', "not below upper"),
        ('[priors.a]\ndistribution = "normal"\nmean = 1\nsd = 1', "impossible values"),
        ('[priors.b]\ndistribution = "uniform"\nlower = -2\nupper = 1', "within -1 to 1"),
        ('[priors.dispersion]\ndistribution = "fixed"\nvalue = 0', "above 0"),
        ("[sampler]\nchain = 2", "unknown key 'sampler.chain'"),
        ("priors = 3", "must be a table"),
        ("[priors", "not valid"),
    ],
)
def test_an_impossible_model_file_is_refused(tmp_path, text, message):
    path = tmp_path / "mine.toml"
    path.write_text(f'kind = "periodic"\n{text}')
    with pytest.raises(InputError, match=message):
        load_spec(path)


@pytest.mark.parametrize(
    ("kind", "option", "value"),
    [("seird", "contact_floor", 0), ("seir", "contact_floor", 2), ("adaptive", "lasting_slope", 0)],
)
def test_the_first_releases_options_keep_their_ranges(tmp_path, kind, option, value):
    path = tmp_path / "mine.toml"
    path.write_text(f'kind = "{kind}"\noptions.{option} = {value}')
    assert load_spec(path).options[option] == value


def test_a_copy_of_adaptive_is_adaptive_unless_its_equations_change(tmp_path):
    text, path = (MODELS / "adaptive.toml").read_text(encoding="utf-8"), tmp_path / "copy.toml"
    older = re.sub(r"(?m)^(family|tied|weekday|incomplete) =.*$", "", text)
    path.write_text(older, encoding="utf-8")
    assert load_spec(path).equations.identity == load_spec("adaptive").equations.identity
    assert load_spec(path).family == "curves"
    path.write_text(text.replace('["recovered"]', '["deaths"]'), encoding="utf-8")
    with pytest.raises(InputError, match="reports: the drifting curves of adaptive need"):
        load_spec(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('kind = "adaptive"\n[derived]\nx = "1 / sigma"', "derived: the drifting curves"),
        (
            (MODELS / "seihr.toml").read_text("utf-8") + "\n[options]\nweeks = 8",
            "options.weeks: only",
        ),
    ],
    ids=["derived", "weeks"],
)
def test_the_curves_are_refused_by_the_key_that_was_written(tmp_path, text, message):
    (tmp_path / "own.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        load_spec(tmp_path / "own.toml")
