import json

import pytest
import xarray as xr
from PIL import Image
from typer.testing import CliRunner

from bayes_seir.cli.main import app
from bayes_seir.errors import InputError
from bayes_seir.runs.store import write_fit


def diagnose(run, *options):
    return CliRunner().invoke(
        app, ["diagnose", str(run.directory), *options], catch_exceptions=False
    )


def test_the_stored_draws_give_the_stored_diagnostics(build):
    result = diagnose(build.add("Ruritania").run(), "--json")
    (found,) = json.loads(result.stdout)["fits"]
    record = build.source.record
    assert result.exit_code == 0
    assert found["diagnostics"] == pytest.approx(
        record["diagnostics"] | {"mass_missed": 0}, rel=1e-3
    )
    medians = {name: row["median"] for name, row in found["parameters"].items()}
    assert medians == pytest.approx(record["parameters"])


def test_the_draws_are_believed_over_the_record(build):
    (fit,) = build.add("Ruritania", simulated=True).run().fits
    with fit.trace() as trace:
        groups = {name: group.to_dataset().load() for name, group in trace.children.items()}
    groups["posterior"]["gamma"].values[0] *= 10
    draws = bytes(xr.DataTree.from_dict(groups).to_netcdf(engine="h5netcdf"))
    write_fit(fit.folder, "key", fit.record, {"posterior.nc": draws})
    result = diagnose(build.run())
    assert result.exit_code == 0
    assert result.stdout.startswith("Ruritania (simulated), mine: unconverged\nFails: R-hat")
    row = next(line for line in result.stdout.splitlines() if line.startswith("gamma "))
    assert float(row.split()[5]) > 1.3


def test_fits_are_chosen_by_name_and_a_failed_one_gives_its_reason(build):
    run = build.add("Ruritania").fail("Atlantis", "Timed out.").run()
    result = diagnose(run, "--region", "atlantis", "--model", "mine")
    assert (result.exit_code, result.stdout) == (1, "Atlantis, mine: failed\nTimed out.\n\n")
    with pytest.raises(InputError, match=r"no region 'Ruritnia'.*Ruritania"):
        diagnose(run, "--region", "Ruritnia")


def test_damaged_draws_fail_that_fit(build):
    run = build.add("Ruritania").run()
    draws = run.fits[0].folder / "posterior.nc"
    draws.write_bytes(bytes(draws.stat().st_size))
    result = diagnose(run)
    assert result.exit_code == 1 and "posterior.nc is damaged" in result.stdout


@pytest.mark.slow
def test_arviz_plots_are_saved_beside_the_draws(build):
    run = build.add("$\\frac{$").run()
    (found,) = json.loads(diagnose(run, "--plots", "--json").stdout)["fits"]
    names = ("rank", "pair", "energy")
    assert found["plots"] == [str(run.fits[0].folder / f"{name}.png") for name in names]
    for path in found["plots"]:
        assert len(Image.open(path).getcolors(10**6)) > 100


def test_a_simulated_region_answers_to_the_name_that_compare_took(build):
    run = build.fail("Italy (simulated)", "Timed out.").run()
    assert diagnose(run, "--region", "Italy").stdout.startswith("Italy (simulated), mine")


def test_a_refit_removes_the_plots_of_the_old_draws(build):
    (fit,) = build.add("Ruritania").run().fits
    for name in ("rank.png", "mine.png"):
        (fit.folder / name).touch()
    build.add("Ruritania")
    assert [path.name for path in fit.folder.glob("*.png")] == ["mine.png"]
