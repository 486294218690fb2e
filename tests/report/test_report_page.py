import base64
import copy
import io
import re
import subprocess
import sys
from urllib.parse import unquote
from xml.etree import ElementTree

import pandas as pd
import pytest
from PIL import Image

from bayes_seir.errors import InputError
from bayes_seir.report import wording
from bayes_seir.report.comparison import writing as comparison
from bayes_seir.report.comparison.writing import write_report

HOSTILE = '../<script>"x"</script>$\\frac{$ {{7*7}}\x07東京'
STORED = {name: text for name, text in wording.ENVELOPES.items() if name != "own-box"}
"""The envelopes of the stored run, which the first release made."""


def svg_text(path):
    return " | ".join(filter(str.strip, ElementTree.parse(path).getroot().itertext()))


def test_the_answers_come_first_and_every_envelope_is_explained(report, stored):
    order = ["Where do bands and bounds agree?", "Which held the held-out data?"]
    order += ["Which fits should not be trusted?", *wording.PROMISES.values(), wording.CAVEAT]
    order += ["Active cases on the held-out days", "Data quality", "Guaranteed from"]
    places = [report.text.index(text) for text in order]
    assert places == sorted(places)
    assert not re.search(r"\b(nan|NaN|NaT|None|inf)\b|<span", report.text)
    for fit in stored.fits:
        for finding in fit.record.get("setup", {}).get("findings", ()):
            assert finding["text"] in report.text


def test_the_page_opens_on_the_data_one_band_and_one_pair_of_bounds(report, stored):
    assert report.text.index("figures/opening.png") < report.text.index("Where do bands")
    assert re.search(r"figures/\w+", report.text)[0] == "figures/opening"
    drawn = svg_text(stored.directory / "figures" / "opening.svg")
    assert "held-out report" in drawn
    assert [name for name in STORED if STORED[name] in drawn] == ["credible", "published"]


def test_the_page_holds_all_that_it_shows(report):
    assert {link[1:] for link in report.values("href") if link != "data:,"} <= {
        *report.values("id")
    }
    assert len(report.values("src")) == len(report.values("alt")) > 4
    for source in report.values("src"):
        kind, content = re.fullmatch(r"data:image/(png|svg\+xml);base64,(.*)", source).groups()
        read = Image.open if kind == "png" else ElementTree.parse
        read(io.BytesIO(base64.b64decode(content)))


def test_main_figures_are_saved_twice_and_name_all_five_envelopes(report, stored):
    figures = stored.directory / "figures"
    pngs = {path.stem for path in figures.glob("*.png")}
    svgs = {path.stem for path in figures.glob("*.svg")}
    assert {"regions", "parameters", "widths"} < svgs
    assert svgs == {name for name in pngs if not name.startswith("checks-")}
    assert len(pngs - svgs) == sum(fit.status != "failed" for fit in stored.fits)
    assert all(name in svg_text(figures / "regions.svg") for name in STORED.values())


def test_the_page_gives_the_stored_coverage_and_reproduction_number(build, read_page):
    shares = dict(zip(STORED, (0.11, 0.22, 0.33, 0.44, 0.55), strict=True))
    scores = {"comparison": lambda t: t.assign(coverage=t["envelope"].map(shares))}
    rates = pd.DataFrame(
        {"date": ["2020-03-22", "2020-03-23"], "growth_rate": [0.1, -0.05]}
    ).assign(
        reproduction_number=[1.5, 0.8],
        reproduction_number_lower=0.6,
        reproduction_number_upper=[2.0, 0.9],
        halving_time=[float("inf"), 13.9],
        probability_growing=0.0,
    )
    build.add("Ruritania", tables=scores | {"rates": lambda _: rates})
    page = read_page(write_report(build.run()))
    assert "On 23 Mar 2020 R(t) was 0.8 (0.6 to 0.9)" in page.text
    assert "probability <1%; the median halving time was 14 days" in page.text
    assert "R(t)" in svg_text(build.directory / "figures" / "reproduction.svg")
    assert "Ruritania mine 11% 22% 33% 44% 55%" in page.text


def test_names_stay_text_and_warnings_are_everywhere(build, read_page, tmp_path):
    model = "_<i>$m^$"
    build.add(HOSTILE, model, status="unconverged", failures=["R-hat 1.2 > 1.01"], simulated=True)
    build.fail("Atlantis", "No <b>cases</b>.", model)
    page = read_page(write_report(build.run()))

    assert not {"script", "i"} & {tag for tag, _ in page.elements}
    assert f"{HOSTILE} (simulated)" in page.text
    assert f"{model} failed. No <b>cases</b>." in page.text
    assert f"{model} is unconverged (R-hat 1.2 > 1.01)" in page.text
    tables = re.findall(r"<table.*?</table>", page.path.read_text(encoding="utf-8"), re.DOTALL)
    naming = [table for table in tables if "$m^$" in table]
    assert len(naming) > 4
    assert all("unconverged" in table for table in naming)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    # A flow diagram shows neither data nor a fit.
    figures = [x for x in (build.directory / "figures").glob("*.svg") if "flows-" not in x.name]
    assert len(figures) >= 4
    for figure in figures:
        text = svg_text(figure)
        assert "<script>" in text and "unconverged" in text and "(simulated)" in text, figure


def test_what_is_absent_is_explained(build, read_page):
    def bands_alone(table):
        kept = table["envelope"].isin(["credible", "predictive"]) & (table["quantity"] != "deaths")
        return table[kept]

    tables = dict.fromkeys(("envelopes", "comparison", "widths"), bands_alone)
    build.add(
        "Ruritania",
        tables=tables | {"point_fits": None, "pointwise_loo": None},
        bounds={"envelopes": {}, "unavailable": dict.fromkeys([*STORED][2:], "No recoveries.")},
        point_fits={"nls": {"error": "Too few days."}},
    )
    text = read_page(write_report(build.run())).text
    assert "No published or tight or posterior-box bounds. No recoveries." in text
    assert "No converged fit has published bounds" in text
    assert "Why: No recoveries." in text
    assert "NLS Too few days." in text


def test_confirmed_cases_lead_where_active_ones_are_not_reported(build, read_page):
    def unscored(table):
        return table.assign(days=table["days"].mask(table["quantity"] == "active", 0))

    build.add("Ruritania", tables={"comparison": unscored})
    text = read_page(write_report(build.run())).text
    assert "Confirmed cases on the held-out days" in text
    assert "The same for confirmed cases" not in text
    figure = svg_text(build.directory / "figures" / "regions.svg")
    assert "Confirmed cases" in figure
    assert "Active cases" not in figure


def test_the_end_of_a_guarantee_is_stated(build, read_page):
    bounds = copy.deepcopy(build.source.record["bounds"])
    ends = {"day": 3, "reason": "λ⁺ ≤ 1 fails on day 3"}
    bounds["envelopes"]["tight"]["certificate"] |= {"guaranteed_through": 3, "ends": ends}
    setup = copy.deepcopy(build.source.record["setup"])
    setup["settings"]["start"] = "2020-02-27"
    text = read_page(write_report(build.add("Ruritania", bounds=bounds, setup=setup).run())).text
    assert "The guarantee of the tight bounds ends on 1 Mar 2020" in text
    assert ends["reason"] in text


def test_a_run_in_which_everything_failed_says_why_and_keeps_no_old_figure(build, read_page):
    write_report(build.add("Ruritania").run())
    mine = build.directory / "figures" / "mine.png"
    mine.write_text("the user's own")
    build.manifest["fits"].clear()
    page = read_page(write_report(build.fail("Ruritania", "Timed out.").run()))
    assert "Of 1 fit, 1 failed." in page.text
    assert "mine failed. Timed out." in page.text
    assert list(mine.parent.glob("[!.]*")) == [mine]


@pytest.mark.slow
def test_many_regions_get_pages_of_their_own(build, read_page, monkeypatch):
    monkeypatch.setattr(comparison, "MAX_REGIONS", 1)
    setup = copy.deepcopy(build.source.record["setup"])
    setup["settings"]["population"] *= 2
    build.add("Small #1").add("Large", setup=setup).fail("Atlantis", "No cases.")
    page = read_page(write_report(build.run()))
    links = [link for link in page.values("href") if link.endswith(".html")]
    own = [read_page(build.directory / unquote(link)) for link in dict.fromkeys(links)]
    assert [each.text.partition(":")[0] for each in own] == ["Small #1", "Large", "Atlantis"]
    assert "Guaranteed from" in own[0].text and "Guaranteed from" not in page.text
    assert "Atlantis failed. No cases." in page.text
    drawn = svg_text(build.directory / "figures" / "regions.svg")
    assert "Large" in drawn and "Small" not in drawn


def test_damaged_draws_are_named(build):
    run = build.add("Ruritania").run()
    draws = run.fits[0].folder / "posterior.nc"
    draws.write_bytes(bytes(draws.stat().st_size))
    with pytest.raises(InputError, match=r"posterior\.nc is damaged"):
        write_report(run)


@pytest.mark.slow
def test_the_command_loads_no_sampler_and_helpers_change_nothing(build):
    for region in "ABC":
        build.add(region).add(region, "own")
    path = write_report(build.run())
    alone = path.read_bytes()
    script = (
        "import sys; from bayes_seir.report.comparison.writing import write_report;"
        "from bayes_seir.runs.store import open_run; write_report(open_run(sys.argv[1]), 2);"
        "assert not {'pymc', 'numba', 'matplotlib.pyplot'} & set(sys.modules)"
    )
    path.unlink()
    subprocess.run([sys.executable, "-c", script, build.directory], check=True, timeout=300)
    assert path.read_bytes() == alone
