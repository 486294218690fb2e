import itertools

import numpy as np
import pytest
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from typer.testing import CliRunner

from bayes_seir.cli.main import app
from bayes_seir.dynamics.equations import Equations, model_names, shipped_equations
from bayes_seir.errors import InputError
from bayes_seir.report.diagram import flow_diagram


def tangled(seed):
    """Random flows among five compartments, with cycles, parallel flows, births and exits."""
    rng, ends = np.random.default_rng(seed), ["S", "E", "I", "Ward", "R", None]
    pairs = [rng.choice(6, 2, replace=False) for _ in range(12)]
    flows = {
        f"flow{k}": {"from": ends[a], "to": ends[b], "rate": " + ".join(["0.1"] * (1 + k))}
        for k, (a, b) in enumerate(pairs)
    }
    return Equations(name="tangled", time="discrete", compartments=ends[:5], flows=flows)


@pytest.mark.parametrize(
    "model",
    [
        *{m.identity: m for m in map(shipped_equations, model_names())}.values(),
        *map(tangled, range(3)),
    ],
    ids=lambda model: model.name,
)
def test_every_arrow_joins_its_compartments_and_no_label_hides_another(model):
    figure = flow_diagram(model)
    [ax] = figure.axes
    extents = [text.get_window_extent() for text in ax.texts if text.get_text()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(extents, 2))
    assert all(figure.bbox.contains(*x.p0) and figure.bbox.contains(*x.p1) for x in extents)

    boxes = [p.get_window_extent().padded(2) for p in ax.patches if isinstance(p, FancyBboxPatch)]
    names = [text.get_text() for text in ax.texts[: len(boxes)]]

    def touched(point):
        place = ax.transData.transform(point)
        return next((n for n, box in zip(names, boxes, strict=True) if box.contains(*place)), None)

    paths = [p._path_original.vertices for p in ax.patches if isinstance(p, FancyArrowPatch)]
    drawn = [(touched(path[0]), touched(path[-1])) for path in paths]
    declared = [(flow.source, flow.to) for flow in model.flows.values()]
    assert sorted(drawn, key=str) == sorted(declared, key=str)


def test_the_command_saves_it(tmp_path):
    def run(file):
        CliRunner().invoke(app, ["model", "seirs", "--diagram", str(file)], catch_exceptions=False)

    run(tmp_path / "flows.svg")
    assert "waning" in (tmp_path / "flows.svg").read_text()
    for file, message in (("flows.txt", "ends in .svg"), ("none/flows.png", "Cannot write")):
        with pytest.raises(InputError, match=message):
            run(tmp_path / file)
