"""Everything that `compare` is told, from flags, from one TOML file, or from both."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import Field

from bayes_seir.errors import InputError
from bayes_seir.series.readers.options import DOWNLOADS
from bayes_seir.study.pooling import with_pooled
from bayes_seir.study.selection import Selection
from bayes_seir.study.settings import Frozen, validate
from bayes_seir.study.specs import ModelSpec, load_spec
from bayes_seir.validation import read_toml

DEFAULT_MODELS = ("seird", "continuous", "periodic", "adaptive")
_TABLES = ("columns", "settings")
_SHORTHANDS = ("start", "end", "holdout", "where")


class Study(Frozen):
    """The keys of a study file. `region.NAME` tables hold settings for that region alone."""

    data: str | None = None
    regions: tuple[str, ...] = ()
    models: Annotated[tuple[str, ...], Field(min_length=1)] = DEFAULT_MODELS
    pool: tuple[str, ...] = ()
    preset: str | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    settings: dict[str, Any] = Field(default_factory=dict)
    region: dict[str, dict[str, Any]] = Field(default_factory=dict)
    seed: Annotated[int, Field(ge=0)] = 0
    out: Path = Path("bayes-seir-run")
    jobs: Annotated[int, Field(ge=1)] | None = None
    scheduler: str | None = None
    timeout: Annotated[float, Field(gt=0)] | None = None

    def recorded(self) -> dict[str, Any]:
        """What the results depend on, for `run.json`."""
        return self.model_dump(mode="json", exclude={"out", "jobs", "scheduler"})

    def selection(self, specs: Iterable[ModelSpec] = ()) -> Selection:
        """The data, with the columns that `specs` observe."""
        observe = [name for spec in specs for name in spec.observes]
        return Selection.of(
            self.data, self.regions, self.preset, self.columns, self.settings, self.region, observe
        )

    def specs(self, say: Callable[[str], None] = lambda line: None) -> list[ModelSpec]:
        """Each model, followed by its pooled form if it has one. `say` is told which have none."""
        specs = with_pooled([load_spec(m) for m in dict.fromkeys(self.models)], self.pool, say)
        check_distinct([spec.name for spec in specs])
        return specs


def check_distinct(models: list[str]) -> None:
    """A model's name is its folder, and some systems ignore case."""
    name, uses = Counter(model.casefold() for model in models).most_common(1)[0]
    if uses > 1:
        raise InputError(f"Two models are called {name!r}. Give one another name in its file.")


_Study = TypeVar("_Study", bound=Study)


def load_study(path: Path | None, flags: Mapping[str, Any]) -> Study:
    """The study in the file at `path`, if any, with each flag that was given laid over it."""
    return load_options(Study, path, flags)


def load_options(schema: type[_Study], path: Path | None, flags: Mapping[str, Any]) -> _Study:
    """The same for any command's options."""
    values = {} if path is None else _from_file(schema, path)
    for key, value in flags.items():
        if key in _TABLES:
            where = values.get(key, {}).get("where")
            values[key] = values.get(key, {}) | value
            if isinstance(where, dict) and isinstance(value.get("where"), dict):
                values[key]["where"] = where | value["where"]
        elif value is not None:
            values[key] = value
    return validate(schema, values, "Options")


def _from_file(schema: type[Study], path: Path) -> dict[str, Any]:
    """The file's values, with its paths taken from its own folder."""
    content = read_toml(path)
    shorthands = {key: content.pop(key) for key in _SHORTHANDS if key in content}
    study = validate(schema, content, str(path))
    values = study.model_dump(exclude_unset=True)
    values["settings"] = shorthands | study.settings
    if study.data is not None and study.data not in DOWNLOADS:
        values["data"] = str(path.parent / study.data)
    values |= {key: path.parent / value for key, value in values.items() if isinstance(value, Path)}
    if "models" in values:
        values["models"] = [
            str(path.parent / model) if ".toml" in model.lower() else model
            for model in study.models
        ]
    return values
