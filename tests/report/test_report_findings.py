import numpy as np
import pytest

from bayes_seir.report import wording
from bayes_seir.report.comparison import findings, tables
from bayes_seir.report.comparison.evidence import Evidence


def banded(lower, upper):
    """Tables in which all bounds run from 100 to 200, and the bands from `lower` to `upper`."""

    def envelopes(table):
        band = table["envelope"].isin(["credible", "predictive"])
        return table.assign(lower=np.where(band, lower, 100), upper=np.where(band, upper, 200))

    leaves = None if lower >= 100 and upper <= 200 else "2020-05-01"
    return {"envelopes": envelopes, "comparison": lambda table: table.assign(band_leaves=leaves)}


def scored(coverage, days=10, **columns):
    return {"comparison": lambda table: table.assign(coverage=coverage, days=days, **columns)}


def test_agreement_sorts_regions_and_leaves_out_the_unconverged(build):
    build.add("In", tables=banded(120, 180)).add("Around", tables=banded(50, 250))
    build.add("Above", tables=banded(201, 300)).add("Below", tables=banded(0, 99))
    build.add("Stuck", tables=banded(120, 180), status="unconverged")
    answer = findings.agreement(Evidence(build.run()))
    assert answer.headline.endswith("in 2 of 4 regions.")
    assert [text for _, text in answer.points[:3]] == ["In.", "Around.", "Above and Below."]


def test_coverage_is_pooled_by_day_and_never_across_real_and_simulated(build):
    build.add("A", tables=scored(1.0, 30)).add("B", tables=scored(0.2, 10))
    build.add("B", "stuck", tables=scored(0.2, 10), status="unconverged")
    build.add("C", tables=scored(0.1), simulated=True)
    answer, groups = findings.holding(Evidence(build.run()))
    assert groups["real"]["predictive", "mine"] == pytest.approx(32 / 40)
    assert groups["simulated"]["predictive", "mine"] == pytest.approx(0.1)
    assert ("predictive", "stuck") not in groups["real"]
    # B's two models share its published bounds, which count once.
    assert groups["real"]["published", ""] == pytest.approx(32 / 40)
    assert "80% of the real held-out counts, which is too few" in answer.headline


def test_the_best_forecast_is_the_least_score_among_converged_fits(build):
    build.add("A", "wide", tables=scored(1.0, interval_score=9.0))
    build.add("A", "sharp", tables=scored(0.9, interval_score=2.0))
    build.add("A", "stuck", tables=scored(1.0, interval_score=1.0), status="unconverged")
    assert Evidence(build.run()).best_forecast == {"A": "sharp"}


def test_nothing_to_score_is_said_in_words(build):
    evidence = Evidence(build.add("A", tables=scored(np.nan, 0)).run())
    assert "no held-out reports" in findings.holding(evidence)[0].headline
    assert findings.trust(evidence).headline == "The fit converged."


def test_trust_names_each_kind_of_doubt(build):
    modes = [{"share": share, "log_density": 0, "at": {}} for share in (0.9, 0.06, 0.04)]
    build.add("Good", tables=scored(0.5)).add("Wrong", tables=scored(0.4))
    build.add("Split", tables=scored(1.0), modes=modes).fail("Lost", "Timed out.")
    build.add("Stuck", tables=scored(0.0), status="unconverged")
    answer = findings.trust(Evidence(build.run()))
    assert answer.headline == "Of 5 fits, 1 failed and 1 did not converge. 1 forecast badly."
    assert [text for _, text in answer.points] == [
        f"mine in {region}." for region in ("Lost", "Stuck", "Split", "Wrong")
    ]


def test_with_one_region_it_is_the_models_that_are_sorted(build):
    build.add("A", tables=banded(120, 180)).add("A", "own", tables=banded(0, 99))
    answer = findings.agreement(Evidence(build.run()))
    assert answer.headline.endswith("mine's credible band stays inside the published bounds.")
    assert [text for _, text in answer.points[:2]] == ["mine.", "own."]


def test_simulated_regions_stay_marked_in_a_list():
    names = ["A (simulated)", "B", "C (simulated)"]
    assert wording.listed_regions(names) == "B, and simulated A and C"
    assert wording.listed_regions(names[:2]) == "A (simulated) and B"


def test_a_proof_that_ends_early_says_nothing_of_every_day(build):
    inside = banded(120, 180)

    def cut(table):
        table = inside["envelopes"](table)
        last = table["envelope"].isin(wording.BOUNDS) & (table["date"] == table["date"].max())
        return table.assign(lower=table["lower"].mask(last), upper=table["upper"].mask(last))

    build.add("Whole", tables=inside).add("Cut", tables=inside | {"envelopes": cut})
    evidence = Evidence(build.run())
    assert findings.agreement(evidence).headline.endswith("in 1 of 1 region.")
    board = tables.scoreboard(evidence, "active")
    assert tables.band_verdict(board["Whole", "mine"]["published"]) == "throughout"
    assert tables.band_verdict(board["Cut", "mine"]["published"]).startswith("until the proof ends")


def test_a_box_that_was_set_for_its_region_is_said_beside_the_coverage(build):
    setup = build.source.record["setup"]

    def boxed(delta, factor):
        box = {"delta": delta, "restart_factor": factor}
        return setup | {"preset": "efimov-june", "settings": setup["settings"] | box}

    common = Evidence(build.add("A", setup=boxed(0.075, 1)).run())
    assert "region by region" not in findings.holding(common)[0].headline
    evidence = Evidence(build.add("B", setup=boxed(0.12, 8)).run())
    assert evidence.regional_boxes == {"B": "rates ±12%, state ±96%"}
    assert "boxes set region by region" in findings.holding(evidence)[0].headline
