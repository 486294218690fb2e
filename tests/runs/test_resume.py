import shutil

from bayes_seir.runs.resume import ASIDE, set_aside
from bayes_seir.runs.store import read_record, write_fit


def store(folder, key, **record):
    write_fit(folder, key, record, {"posterior.nc": key.encode()})


def listing(directory):
    return sorted(p.relative_to(directory).as_posix() for p in directory.rglob("*") if p.is_file())


def test_fits_of_another_run_are_set_aside_and_a_users_files_stay(tmp_path):
    italy, spain, said = tmp_path / "Italy" / "seird", tmp_path / "Spain" / "seird", []
    store(italy, "a", region="Italy", model="seird")
    store(spain, "b", region="Spain", model="seird")
    store(tmp_path / "Peru" / "adaptive" / "2020-05-02", "c")
    write_fit(tmp_path / "Tiny" / "seird", "refused", {"status": "failed"}, {})
    shutil.copytree(italy, tmp_path / "Italy" / "backup")
    for name in ("seird/notes.txt", "seird/rank.png", "report.html"):
        (tmp_path / "Italy" / name).write_text("")

    set_aside(tmp_path, {spain: "b"}, said.append)
    both = ("fit.json", "posterior.nc")
    assert listing(tmp_path) == [
        *(f"Italy/backup/{name}" for name in both),
        "Italy/seird/notes.txt",
        *(f"Spain/seird/{name}" for name in both),
        *(f"{ASIDE}/Italy/seird/{name}" for name in (*both, "rank.png")),
        *(f"{ASIDE}/Peru/adaptive/2020-05-02/{name}" for name in both),
    ]
    assert {path.name for path in tmp_path.iterdir()} == {"Italy", "Spain", ASIDE}
    assert said == [
        f"2 earlier fits are not part of this run, and now in {tmp_path / ASIDE}. "
        "That folder is safe to delete."
    ]


def test_a_fit_that_is_wanted_again_comes_back(tmp_path):
    folder = tmp_path / "Italy" / "seird"
    store(folder, "old")
    set_aside(tmp_path, {folder: "newer"}, print)
    assert not folder.exists()
    store(folder, "newer")
    for wanted, other in (("old", "newer"), ("newer", "old")):
        set_aside(tmp_path, {folder: wanted}, print)
        assert read_record(folder, wanted)
        assert read_record(tmp_path / ASIDE / "Italy" / "seird", other)
        assert len(listing(tmp_path)) == 4
