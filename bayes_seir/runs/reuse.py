"""Using a run directory again: only the fits of the present run stay where readers look."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bayes_seir.runs.files import folder_name, remove_figures
from bayes_seir.runs.store import RECORD, REPORT, any_record, files_of, remove_fit

ASIDE = "not.current"
"""No region's folder has a dot in its name."""


def set_aside(directory: Path, keys: Mapping[Path, str], say: Callable[[str], None]) -> None:
    """Move each fit into `ASIDE` unless `keys` has its folder and key, and bring back those it has.

    `ASIDE` keeps the latest fit for each folder. The last report's figures are removed. Files that
    a user added stay where they are.
    """
    remove_figures(directory)
    aside, moved = directory / ASIDE, 0
    stale = [f for f, record in _fits(directory) if record["key"] != keys.get(directory / f)]
    wanted = [f for f, record in _fits(aside) if record["key"] == keys.get(directory / f)]
    for folder in stale:
        (directory / folder.parts[0] / REPORT).unlink(missing_ok=True)
        here = directory / folder
        if len(files_of(here)) == 1:  # A failure, which has only its record.
            remove_fit(here)
        else:
            # One that changes places waits beside the other, under a name that is never current.
            _move(here, aside / (f"{folder}.swap" if folder in wanted else folder))
            moved += 1
        _prune(here, directory)
    for folder in wanted:
        _move(aside / folder, directory / folder)
        if (waiting := aside / f"{folder}.swap").is_dir():
            _move(waiting, aside / folder)
            _prune(waiting, directory)
        _prune(aside / folder, directory)
    if moved:
        what = "1 earlier fit is" if moved == 1 else f"{moved} earlier fits are"
        say(f"{what} not part of this run, and now in {aside}. That folder is safe to delete.")


def _fits(root: Path) -> Iterator[tuple[Path, dict[str, Any]]]:
    """REGION/MODEL or REGION/MODEL/ORIGIN, but not a copy that a user made under another name."""
    for path in (*root.glob(f"*/*/{RECORD}"), *root.glob(f"*/*/????-??-??/{RECORD}")):
        folder, record = path.parent.relative_to(root), any_record(path.parent)
        if record is None or any("." in part for part in folder.parts):
            continue
        named = zip(("region", "model"), folder.parts, strict=False)
        if all(folder_name(str(record[key])) == part for key, part in named if key in record):
            yield folder, record


def _move(source: Path, target: Path) -> None:
    """The record goes last, so that a move that was cut short is taken up again."""
    if any_record(target):
        remove_fit(target)
    target.mkdir(parents=True, exist_ok=True)
    for name in reversed(files_of(source)):
        with suppress(FileNotFoundError):
            (source / name).replace(target / name)


def _prune(folder: Path, directory: Path) -> None:
    with suppress(OSError):
        while folder != directory:
            folder.rmdir()
            folder = folder.parent
