"""`bayes-seir model`, and the mistakes that a model file can have."""

import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
from typer.testing import CliRunner

import bayes_seir as bs
from bayes_seir.bounds.boxes.forms import form_of
from bayes_seir.cli.main import app
from bayes_seir.dynamics.notation import written
from bayes_seir.errors import InputError
from bayes_seir.study.specs import load_spec, model_names

SCHOOL = (Path(__file__).parents[1] / "fixtures" / "boarding-school.toml").read_text()
RATE, STATES, LAST = '"beta * I / N"', '["S", "I", "R"]', "rate = 5 }"


def run(*words):
    return CliRunner().invoke(app, ["model", *map(str, words)], catch_exceptions=False)


@pytest.fixture
def school(tmp_path):
    def write(old="", new=""):
        assert old in SCHOOL
        (tmp_path / "own.toml").write_text(SCHOOL.replace(old, new, 1))
        return tmp_path / "own.toml"

    return write


def test_a_file_is_printed_as_equations(school):
    lines = [" ".join(line.split()) for line in run(school()).stdout.splitlines()]
    assert {
        "dS/dt = −β S I/N",
        "dI/dt = β S I/N − γ I",
        "dR/dt = γ I",
        "t = 0 is 1 day before the first row.",
        "I = 1",
        "in_bed the people in I; negative binomial of size 1/φ_inv",
        "r0 = β/γ",
        "beta normal(mean 2, sd 1, lower 0)",
        "Available: every rate is linear in the compartments.",
    } <= set(lines)
    curved = run(school(RATE, '"beta * I / (1 + I)"')).stdout
    assert "None: the rate of infection is not linear" in curved


@pytest.mark.parametrize(
    ("rate", "verdict"),
    [
        ("gamma * (1 - S / N)", "Available"),
        ("gamma * (1 + 0.5 * sin(t / 9 + phi_inv))", "Available"),
        ("gamma * (1 - 0.5 * R / N)", "None: the rate of recovery has a negative term in R."),
        ("gamma * (N + I - R) / N", "None: the rate of recovery has a negative term in R."),
        ("gamma * (1 + sin(t) * R / N)", "Only for boxes in which the rate of recovery has no neg"),
    ],
)
def test_what_it_says_of_bounds_is_what_bounds_does(school, rate, verdict):
    file = school('rate = "gamma"', f'rate = "{rate}"')
    assert run(file).stdout.splitlines()[-1].strip().startswith(verdict)
    box = {"beta": (1.5, 1.6), "gamma": (0.4, 0.5), "phi_inv": (0.1, 0.2)}
    advice = "negative. Write it as a sum" if verdict.startswith("None") else "negative"
    with nullcontext() if verdict == "Available" else pytest.raises(InputError, match=advice):
        table = bs.guaranteed_bounds(None, file, days=6, intervals=box, population=763)
        assert table["upper"].notna().all()
        assert form_of(load_spec(file).equations).focus == "I"


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("a - (b - c) + d", "a − (b − c) + d"),
        ("a / (b * c) / d", "a/(b c d)"),
        ("a / (b / c)", "a c/b"),
        ("beta_0 * exp(-k * t)", "β_0 exp(−k t)"),
        ("a - -b * c", "a − (−b) c"),
        ("(-a) ** 2 * 3", "(−a)^2 × 3"),
        ("(a ** b) ** (1 / 2)", "(a^b)^(1/2)"),
        ("2 * pi / lambda", "2 π/λ"),
        ("1 / 5.3", "1/5.3"),
    ],
)
def test_notation_keeps_the_meaning(text, shown):
    assert written(text) == shown


def test_every_shipped_model_is_listed_and_printed():
    assert [line.split()[0] for line in run().stdout.splitlines()] == model_names()
    assert all("Equations, in" in run(name).stdout for name in model_names())
    fixed = [name for name in model_names() if not load_spec(name).drifts]
    assert all("Available" in run(name).stdout for name in fixed)
    assert "I(t+1) = I + σ E − γ I − μ I" in run("seird").stdout


def test_it_loads_none_of_the_heavy_libraries():
    command = [sys.executable, "-X", "importtime", "-m", "bayes_seir", "model", "seihr"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "pydantic" in loaded
    assert not loaded & {"pymc", "pytensor", "numba", "llvmlite", "scipy", "pandas", "matplotlib"}


def test_data_are_checked_against_what_is_observed(school, tmp_path):
    data = tmp_path / "own.csv"
    data.write_text("date,in_bed\n" + "".join(f"1978-01-{day},{day}\n" for day in range(20, 27)))
    result = run(school(), "--data", data)
    assert "in_bed  7 reports, from 1978-01-20 to 1978-01-26" in result.stdout
    assert "--set population=N" in result.stderr
    with pytest.raises(InputError, match=r"own\.toml: observe\.in_beds: .*'in_bed'"):
        run(school("observe.in_bed", "observe.in_beds"), "--data", data)


def many(line, count):
    return "\n".join([LAST, *(line.format(k=k, before=k - 1) for k in range(1, count + 1))])


MISTAKES = [
    (RATE, '"bta * I / N"', r"flows.infection.rate: bta .* no prior. Did you mean 'beta'"),
    (RATE, '"beta * i / N"', r"flows.infection.rate: i is not a compartment.*'I'"),
    (RATE, '"beta * I / n"', r"flows.infection.rate: n is not .*'N'"),
    (RATE, '"beta * q * I / N"', r"flows.infection.rate: .*Add \[priors.q\]"),
    (RATE, '"beta * I^2 / N"', r"flows.infection.rate = .*write a power as \*\*"),
    (RATE, '"beta I / N"', r"flows.infection.rate = .*write every \* out"),
    (RATE, '"2beta"', r"flows.infection.rate = .*not a whole expression"),
    (RATE, '"beta * (I / N"', r"flows.infection.rate = .*brackets"),
    (RATE, '""', r"flows.infection.rate = .*not a whole expression"),
    (RATE, '"beta * tanh(I)"', r"flows.infection.rate = .*tanh is not a function"),
    (RATE, '"beta * exp(I, 2)"', r"flows.infection.rate = .*exp takes one"),
    (RATE, '"beta * exp"', r"flows.infection.rate: exp cannot be a parameter"),
    (RATE, '"beta / 0"', r"flows.infection.rate = .*divides by 0"),
    (RATE, '"beta * 9**9**9"', r"flows.infection.rate = .*not finite"),
    (RATE, '"print(1)"', r"flows.infection.rate = .*print is not a function"),
    (RATE, '"beta.real"', r"flows.infection.rate = .*not plain arithmetic"),
    (RATE, '"beta if t < 9 else 0"', r"flows.infection.rate = .*'<' is not allowed"),
    (RATE, f'"{"beta + " * 50}1"', r"flows.infection.rate = .{,70}: .*300 characters at most"),
    (RATE, f'"{"-" * 200}beta"', r"flows.infection.rate = .*100 operations deep"),
    (RATE, '"beta * sin(t) * I / N"', r"flows.infection.rate: it can be negative .* of beta"),
    (RATE, '"log(beta - 1) * I"', r"flows.infection.rate: it can be undefined"),
    (RATE, '"(gamma + (beta - 2 * gamma) * exp(-t)) * I"', r"infection.rate: it can be negative"),
    (RATE, '"beta - max(0, 0.01 - (t - 90) ** 2)"', r"flows.infection.rate: it can be negative"),
    ("priors.beta", "priors.β", r'line \d+.* needs quotes: "β"'),
    (RATE, "“beta * I / N”", r"line 6.*straight quotes"),
    ("rate = ", "rate =\u00a0", r"line 6.*no-break space"),
    (RATE, "true", r"flows.infection.rate = True: it must be a number, or an expression"),
    (RATE, "inf", r"flows.infection.rate = inf: .*not finite"),
    (RATE, "beta * I / N", r" is not valid UTF-8 TOML.*line 6"),
    (
        'rate = "gamma"',
        'rate = "gamma / t"',
        r"flows.recovery.rate: it has no finite value at t = 0",
    ),
    ('rate = "gamma"', 'rate = "gamma * t ** -0.5"', r"recovery.rate: it has no finite value"),
    ('rate = "gamma"', "rate = -0.5", r"flows.recovery.rate: it can be negative\.$"),
    ("sd = 1, lower = 0", "sd = 1", r"flows.infection.rate: it can be negative .*lower or upper"),
    ('to = "R"', 'to = "Rr"', r"flows.recovery.to: 'Rr' is not a compartment. Did you mean 'R'"),
    ('to = "R"', 'to = "I"', r"flows.recovery: .*must differ"),
    ('from = "I"', 'form = "I"', r"unknown key 'flows.recovery.form'. Did you mean 'from'"),
    (', rate = "gamma"', "", r"flows.recovery: rate is missing"),
    ("flows.recovery = {", 'flows.other = "I -> R"\nflows.x = {', r"flows.other = .*be a table"),
    ("flows.recovery", "flows.R", r"flows.R: a flow needs a name of its own"),
    (
        LAST,
        many('flows.f{k} = {{ to = "S", rate = 1 }}', 59),
        r"flows: it may have 60 entries at most",
    ),
    (STATES, '"SIR"', r"compartments = 'SIR': it must be a list"),
    (STATES, '["S", "I", 3]', r"compartments.2 = 3: it must be text"),
    (STATES, "[]", r"compartments = \[\]: .*at least 1"),
    (STATES, '["S", "I", "R", "I"]', r"compartments: the name I is taken: .* in compartments"),
    (STATES, '["S", "I", "R", "N"]', r"compartments: the name N is taken"),
    (STATES, '["S", "I", "R", "I 2"]', r"compartments: 'I 2' is not a name"),
    (STATES, str([f"C{k}" for k in range(21)]), r"compartments = .*20 entries at most"),
    (STATES, "[" * 5000 + "]" * 5000, r"nested"),
    (f"compartments = {STATES}", "", r"compartments is missing"),
    ('time = "continuous"', "", r"time is missing"),
    ('"continuous"', '"daily"', r"time = 'daily': .*'discrete' or 'continuous'"),
    ("days_before = 1", "days_before = 1.5", r"days_before = 1.5: .*integer"),
    ("days_before", "day_before", r"unknown key 'day_before'. Did you mean 'days_before'"),
    ('"school"', "3", r"name = 3: it must be text"),
    ('"school"', '"../school"', r"name: .*cannot name a folder"),
    ('"school"', '""', r"name: .*cannot name a folder"),
    ('name = "school"', 'kind = "sir"', r"time comes from the kind"),
    ('name = "school"', 'kind = "school"', r"kind must be one of"),
    ("initial.I = 1", "", r"initial: everyone starts in S"),
    ("initial.I = 1", "initial.R = 1", r"observe.in_bed.level: it is always 0"),
    ('level = "I"', 'level = "I + I"', r"observe.in_bed.level: it names I twice"),
    ('rate = "gamma" }', 'rate = "g" }\nderived.g = "g * gamma"', r"derived.g: it cannot use g"),
    ("initial.I = 1", "initial.S = 762", r"initial.S: S starts from the rest"),
    ("initial.I = 1", "initial.E = 1", r"initial.E: 'E' is not a compartment"),
    ("initial.I = 1", "initial.I = -1", r"initial.I: it can be negative"),
    ("initial.I = 1", 'initial.I = "0.1 * S"', r"initial.I: it cannot use S"),
    ('level = "I"', 'level = "H"', r"observe.in_bed.level: 'H' is not a compartment"),
    ('level = "I"', 'flow = "I"', r"observe.in_bed.flow: level names compartments"),
    ('level = "I"', 'level = "I", flow = "infection"', r"observe.in_bed: .*exactly one"),
    ('level = "I"', 'level = "I", delay = 5', r"observe.in_bed.delay = 5: .*table"),
    ('level = "I"', 'level = "I", share = 60', r"observe.in_bed.share: it is above 1.*0\.6"),
    ('level = "I"', 'level = "I", share = 0', r"observe.in_bed.share: it is 0"),
    (', dispersion = "1 / phi_inv"', "", r"observe.in_bed: .*needs a dispersion"),
    ("observe.in_bed", "observe.date", r"observe.date: that cannot be a column of counts"),
    ('"beta / gamma"', '"beta * S / N"', r"derived.r0: it cannot use S"),
    ('"beta / gamma"', '"r0 + 1"', r"derived.r0: it cannot use r0"),
    (LAST, many('derived.d{k} = "1 + (1 + (1 + d{before}))"', 40), r"derived.d34: .*deep"),
    ("priors.gamma", "priors.gama", r"flows.recovery.rate: gamma .*no prior. Did you mean 'gama'"),
    (LAST, many('priors.r0 = {{ distribution = "fixed", value = 1 }}', 1), r"priors.r0: .*derived"),
    ('"exponential"', '"cauchy"', r"priors.phi_inv.distribution = 'cauchy'"),
    ("rate = 5", "mean = 5", r"priors.phi_inv: .*takes rate"),
    ("rate = 5", 'rate = "fast"', r"priors.phi_inv.rate = 'fast': .*number"),
    (LAST, many("parameters.bet = {{ lower = 0 }}", 1), r"parameters: 'bet' is not a parameter"),
    (LAST, many("parameters.beta = {{ upper = 3 }}", 1), r"priors.beta: it allows impossible"),
    (LAST, many("parameters.beta = {{ lower = 3, upper = 1 }}", 1), r"parameters.beta: lower"),
    (LAST, many('parameters.beta.search = [0, "gamma"]', 1), r"parameters.beta.search: 'gamma'"),
]


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES, ids=range(len(MISTAKES)))
def test_a_mistake_is_refused_with_the_file_and_the_key(school, old, new, message):
    with pytest.raises(InputError, match=rf"own\.toml:? ?.*{message}") as refusal:
        run(school(old, new))
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_another_encoding_gets_advice(tmp_path, encoding):
    (tmp_path / "own.toml").write_text("# École\n" + SCHOOL, encoding)
    cause = "line 1 is not UTF-8" if encoding == "cp1252" else "it is UTF-16"
    with pytest.raises(InputError, match=rf"{cause}.*Save it as UTF-8"):
        run(tmp_path / "own.toml")


@pytest.mark.parametrize(
    "rate",
    [
        "(gamma + (beta - gamma) * exp(-phi_inv * t)) * I / N",
        "(beta + (gamma - beta) * t / (t + phi_inv)) * I / N",
        "(beta - beta * exp(t / 99) / (1 + exp(t / 99))) * I / N",
        "beta * (1 - S / N - R / N)",
    ],
)
def test_a_difference_that_cannot_be_negative_is_accepted(school, rate):
    assert not load_spec(school(RATE, f'"{rate}"')).equations.warnings


@pytest.mark.parametrize(
    ("rate", "meant"),
    [
        ("beta * S * I / N", "beta * I / N"),
        ("S / N * beta * I", "1 / N * beta * I"),
        ("(beta * I * S + gamma * S) / (S + I + R)", "(beta * I + gamma) / (S + I + R)"),
    ],
)
def test_a_rate_with_its_source_as_a_factor_is_warned_of(school, rate, meant):
    path = school(RATE, f'"{rate}"')
    assert f'multiplied by S again. Did you mean "{meant}"?' in run(path).stderr


def test_a_fit_warns_of_it_too():
    faults = Path(__file__).parents[1] / "fixtures" / "faults"
    counts = bs.load(faults / "whole_flow_as_rate.csv", population=1000)
    with pytest.warns(UserWarning) as caught:
        bs.fit(counts, faults / "whole_flow_as_rate.toml", method="map")
    assert any("multiplied by S again" in str(each.message) for each in caught)
