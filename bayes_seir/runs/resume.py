"""Starting a run in a directory that may have been used, and making only the fits that it lacks."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bayes_seir.disk import write_atomic
from bayes_seir.runs import store
from bayes_seir.runs.execute import Resources, execute
from bayes_seir.runs.files import folder_name, remove_figures
from bayes_seir.runs.job import Job, compilations, failure
from bayes_seir.runs.keys import versions
from bayes_seir.runs.store import (
    RECORD,
    REPORT,
    Entry,
    Record,
    Results,
    any_record,
    files_of,
    fit_folder,
    json_text,
    remove_fit,
)

ASIDE = "not.current"
"""No region's folder has a dot in its name."""


def manifest_of(settings: dict[str, Any], digests: Mapping[str, str]) -> dict[str, Any]:
    """What every `run.json` holds. `digests` are those of each region's counts."""
    return {
        "format_version": store.FORMAT,
        "settings": settings,
        "seed": settings["seed"],
        "data_hash": hashlib.sha256(json_text(digests).encode()).hexdigest(),
        "region_hashes": digests,
        "versions": versions(),
    }


def begin(run: store.StoredRun, keys: Mapping[Entry, str], say: Callable[[str], None]) -> None:
    """Make this the run in its claimed directory, clearing away what an earlier one left."""
    directory = run.directory
    for name in (*(f"{table}.csv" for table in store.TABLES[run.command]), REPORT):
        (directory / name).unlink(missing_ok=True)
    set_aside(directory, {fit_folder(directory, *entry): keys[entry] for entry in keys}, say)
    write_atomic(directory / store.MANIFEST, json_text(run.manifest))


def resume(
    directory: Path,
    keys: Mapping[Entry, str],
    groups: Iterable[list[Entry]],
    jobs: Callable[[list[list[Entry]]], Iterable[Job]],
    work: Callable[[Job], dict[str, Results]],
    resources: Resources,
    say: Callable[[str], None],
    needs: Callable[[Entry], set[str]] = lambda entry: set(),
) -> dict[Entry, Record]:
    """Every entry's record: from an earlier run where that still holds, or else made and stored.

    A fit that fails is recorded as such, leaves the others alone, and is tried again next time.

    Args:
        groups: The entries that are made together, as a pooled model's regions are.
        jobs: Gives each group's job when its turn comes, so that memory stays flat.
        work: Gives a job's results by region. It touches no disk, so it runs anywhere.
        needs: The files without which an earlier fit does not serve.
    """
    records: dict[Entry, Record] = {}
    missing = []
    for group in groups:
        kept = {
            entry: record
            for entry in group
            if (record := store.read_record(fit_folder(directory, *entry), keys[entry]))
            and (record["status"] != "failed" or record.get("left_out"))
            and needs(entry) <= record["files"].keys()
            and store.is_intact(fit_folder(directory, *entry), record)
        }
        if len(kept) < len(group):
            missing.append(group)
            continue
        records |= kept
        for entry, record in kept.items():
            announce(entry, record, say, "kept from an earlier run, ")

    # Pooled fits go first, as they take longest.
    missing.sort(key=lambda group: len(group) == 1)
    firsts: dict[str, list[Entry]] = {}
    for group in missing:
        firsts.setdefault(group[0].model, group[:1])
    if ahead := compilations(jobs(list(firsts.values()))):
        say(f"Fits to make: {len(missing)}. Each model is compiled first, slowly the first time.")
    for job, outcome in execute(work, jobs(missing), resources, "Fitting", len(missing), ahead):
        for entry, setup in job.setups.items():
            record, files = (
                failure(outcome, setup) if isinstance(outcome, Exception) else outcome[entry.region]
            )
            store.write_fit(fit_folder(directory, *entry), keys[entry], record, files)
            records[entry] = record
            announce(entry, record, say)
    return records


def announce(entry: Entry, record: Record, say: Callable[[str], None], remark: str = "") -> None:
    why = store.reason_of(record)
    say(f"{entry}: {remark}{record['status']}{why and f' ({why})'}")
    for line in (*record.get("notes", ()), *(f"warning: {x}" for x in record.get("warnings", ()))):
        say(f"{entry}: {line}")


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
