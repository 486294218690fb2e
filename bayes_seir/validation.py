"""Frozen, checked values, and one-line errors for what fails the check."""

import re
import tomllib
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from bayes_seir.errors import InputError, did_you_mean


class Frozen(BaseModel):
    """Settings that cannot change, and that refuse unknown keys and non-finite numbers."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def _not_a_number(value: Any) -> Any:
    """Pydantic would take one for seconds since 1970."""
    if isinstance(value, int | float) or (isinstance(value, str) and value.isdigit()):
        raise ValueError("it must be a date, such as 2020-03-16")
    return value


# Well inside what pandas' timestamps can hold, with room for any horizon.
Day = Annotated[
    date, Field(ge=date(1700, 1, 1), le=date(2200, 1, 1)), BeforeValidator(_not_a_number)
]

_IN_TOML_TERMS = {
    "dict_type": "it must be a table",
    "model_type": "it must be a table, such as {{ key = value }}",
    "tuple_type": "it must be a list, in square brackets",
    "string_type": "it must be text, in quotes",
    "too_long": "it may have {max_length} entries at most",
    "too_short": "it needs at least {min_length} entry",
}

_Validated = TypeVar("_Validated", bound=BaseModel)


def validate(schema: type[_Validated], values: Mapping[str, Any], where: str) -> _Validated:
    """Build `schema` from `values`, or raise a one-line `InputError` that starts with `where`."""
    try:
        return schema.model_validate(values)
    except ValidationError as failure:
        error = failure.errors()[0]
        path = [str(part) for part in error["loc"] if "[" not in str(part)]
        key = ".".join(path)
        if error["type"] == "extra_forbidden":
            hint = did_you_mean(path[-1], _keys(schema))
            raise InputError(f"{where}: unknown key {key!r}.{hint}") from None
        if error["type"] == "missing":
            raise InputError(f"{where}: {key} is missing.") from None
        reason = error["msg"].removeprefix("Value error, ")
        if error["type"] in _IN_TOML_TERMS:
            reason = _IN_TOML_TERMS[error["type"]].format_map(error.get("ctx", {}))
        if isinstance(error["input"], Mapping):
            subject = f"{key}: " if key else ""
        else:
            shown = repr(error["input"])
            subject = f"{key} = {shown if len(shown) <= 80 else shown[:60] + '…'}: "
        raise InputError(
            f"{where}: {subject}{reason.rstrip('.')}{'' if reason.endswith('?') else '.'}"
        ) from None


def _keys(schema: type[BaseModel]) -> set[str]:
    """The keys of `schema`, and of the tables within it."""
    described = schema.model_json_schema()
    tables = [described, *described.get("$defs", {}).values()]
    return {key for table in tables for key in table.get("properties", ())}


def read_toml(path: Path) -> dict[str, Any]:
    try:
        text = path.read_bytes().decode("utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid UTF-8 TOML: {_advice(path, error)}.") from None
    except RecursionError:
        raise InputError(f"{path} has brackets nested too deeply.") from None


def _advice(path: Path, error: ValueError) -> str:
    content = path.read_bytes()
    if b"\0" in content[:4] or content[:2] in (BOM_UTF16_LE, BOM_UTF16_BE):
        return 'it is UTF-16, which some editors call "Unicode". Save it as UTF-8'
    if isinstance(error, UnicodeDecodeError):
        return f"line {len(content[: error.start + 1].splitlines())} is not UTF-8. Save it as UTF-8"
    if place := re.search(r"line (\d+), column (\d+)", str(error)):
        line, k = content.splitlines()[int(place[1]) - 1].decode("utf-8-sig"), int(place[2]) - 1
        for word in re.finditer(r"\w+(?=\s*[=.\]])", line):
            if word.start() <= k < word.end() and not word[0].isascii():
                return f'{error}. A key with letters beyond A to Z needs quotes: "{word[0]}"'
        if line[k : k + 1] in ("“", "”", "„", "‘", "’"):
            return f'{error}. Use straight quotes, "'
        if line[k : k + 1].isspace() and not line[k].isascii():
            return f"{error}. That is a no-break space; type an ordinary one"
    return str(error)
