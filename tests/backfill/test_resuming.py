"""Whole runs over real files. A function of each file's bytes stands in for the service."""

import json
import os
import random
import shutil
import sqlite3
import stat
import zlib
from contextlib import chdir, closing, suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from gcc_ray.backfill import retries, stamps
from gcc_ray.backfill.formats import FORMATS, RowLayout
from gcc_ray.backfill.inputs import Inputs
from gcc_ray.backfill.output import Recipe, opened
from gcc_ray.cli.bulk import BulkRun
from gcc_ray.errors import ConfigError, OverloadedError, TimedOutError
from gcc_ray.wire import Prediction, Problem
from tests.backfill.test_files import shard

STATUS = SimpleNamespace(settings={"max_body_mib": 1})
TIME = 1_600_000_000_000_000_000


def answer_to(content):
    return zlib.crc32(content) % 2**20


class Service:
    """It keeps the contents that it was `asked` about. `trouble` may raise, or give an error for a file."""

    def __init__(self, version="v", exact=True, trouble=lambda service, file: None):
        self.version, self.exact, self.trouble, self.asked = version, exact, trouble, []

    def __call__(self, files):
        for file in files:
            self.asked.append(file.content)
            error = self.trouble(self, file) if isinstance(file.content, bytes) else file.content
            if error:
                yield Prediction(name=file.name, error=Problem.of(error))
                continue
            answer = answer_to(file.content)
            yield Prediction.model_validate(
                {"name": file.name, "exact": self.exact, "model_version": self.version}
                | {"top": [{"index": answer, "label": "a", "score": 1}]}
            ).model_copy(update={"embedding": [float(answer)]})


def stop_after(count):
    def trouble(service, _):
        if len(service.asked) > count:
            raise KeyboardInterrupt

    return trouble


def run(out, *paths, resume=True, service=None, options=(), layout=None, earlier=None):
    """Gives the service, with the command's exit `code`."""
    out, service, inputs = Path(out), service or Service(), Inputs(list(map(Path, paths)), None)
    layout = layout or (RowLayout("m", vectors=True) if out.suffix == ".npz" else RowLayout("m", 1))
    with opened(out, FORMATS[out.suffix], resume, inputs) as output:
        bulk = BulkRun(inputs, "")
        bulk.write(
            service, STATUS, output, Recipe.of(layout, service.version, options, service.exact, earlier)
        )
    service.tally, service.code = output.tally, 0
    try:
        bulk.end()
    except SystemExit as exit:
        service.code = exit.code
    return service


def rows(out):
    """Each row's file and answer, in order."""

    def answer(row):
        if row.get("error"):
            return row["error"]["code"]
        return row["top"][0]["index"] if row.get("top") else int(row["embedding"][0])

    return [
        (Path(os.path.realpath(out.parent / row["path"])), answer(row))
        for row in FORMATS[out.suffix].read(out)
    ]


def put(path, content):
    """Every file has one time, as it has in some archives."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    os.utime(path, ns=(TIME, TIME))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The working folder, with three photos in `in`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(retries, "PAUSES", (0, 0, 0))
    for name in "abc":
        put(tmp_path / "in" / f"{name}.png", name.encode())
    return tmp_path


def names(out):
    return [path.name for path, _ in rows(Path(out).absolute())]


PIECES = [
    "a",
    "b",
    " ",
    "\u202f",
    "\u3000",
    "狐",
    "\udce4",
    "\udcf6",
    "?",
    "=",
    ";-",
    "\n",
    "\\u202f",
    "'",
    '"',
    ",",
    "%41",
]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("suffix", FORMATS)
def test_after_any_edits_stops_and_working_folders_the_output_is_a_fresh_runs(folder, suffix, seed):
    rng, photos, members = random.Random(seed), folder / "in", [("0.png", b"0")]
    out, files = folder / rng.choice(["", "results"]) / f"out{suffix}", []
    (folder / "results").mkdir()
    (folder / "link").symlink_to(folder)

    def name():
        return "".join(rng.choices(PIECES, k=rng.randint(1, 2)))

    def edit():
        choice = rng.random()
        if choice < 0.4 or not files:
            files.append(photos / rng.choice(["", "sub", name()]) / f"{name()}.png")
            put(files[-1], rng.randbytes(4))
        elif choice < 0.6:
            put(rng.choice(files), rng.randbytes(4))
        elif choice < 0.75:
            files.pop(rng.randrange(len(files))).unlink(missing_ok=True)
        elif choice < 0.92:
            members.insert(
                rng.randint(0, len(members)), (f"{rng.choice(['', '../'])}{name()}.png", rng.randbytes(4))
            )
        elif len(members) > 1:
            members.pop(rng.randrange(len(members)))

    def resume(service):
        working = rng.choice([folder, photos, folder / "results", Path("/")])
        spell = rng.choice(
            [
                str,
                lambda path: os.path.relpath(path, working),
                lambda path: folder / "link" / path.relative_to(folder),
            ]
        )
        with chdir(working):
            return run(spell(out), spell(photos), spell(folder / "s.tar"), service=service)

    for _ in range(8):
        for _ in range(rng.randint(0, 6)):
            edit()
        shard(folder / "s.tar", members)
        if rng.random() < 0.5:
            with suppress(KeyboardInterrupt):
                resume(Service(trouble=stop_after(rng.randint(0, 3))))
            continue
        assert resume(Service()).code == 0
        fresh = run(folder / f"fresh{suffix}", photos, folder / "s.tar", resume=False)
        assert rows(out) == rows(folder / f"fresh{suffix}")
        assert len(rows(out)) == len(fresh.asked) == len(set(photos.rglob("*.png"))) + len(members)
        assert all(
            answer == answer_to(path.read_bytes()) for path, answer in rows(out) if "s.tar" not in path.parts
        )
        assert resume(Service()).asked == []


def test_resuming_sends_only_what_is_new_or_changed_and_drops_only_what_has_gone(folder, capsys):
    put(folder / "disk/linked.png", b"linked")
    put(folder / "apart.png", b"apart")
    put(folder / "in/.hidden.png", b"hidden")
    Path("in/album").symlink_to(folder / "disk")
    run("index.npz", "in", "apart.png", "in/.hidden.png")
    Path("in/a.png").unlink()
    put(folder / "in/b.png", b"B")
    put(folder / "in/bb.png", b"new")
    Path("in/c.png").touch()
    Path("disk").rename("unmounted")
    capsys.readouterr()
    assert run("index.npz", "in", "in/c.png").asked[1:] == [b"B", b"new"]
    assert names("index.npz") == ["b.png", "bb.png", "c.png", "linked.png", "apart.png", ".hidden.png"]
    assert capsys.readouterr().out == (
        "wrote 6 vectors to index.npz: 2 files were answered, 1 files were done already, 3 earlier rows stay; "
        "1 that failed have no new row; 1 were named again; 1 that have gone were dropped\n"
    )
    assert [path.name for path in folder.glob("*index*")] == ["index.npz"]


def test_a_file_that_is_untouched_is_not_even_read(monkeypatch):
    monkeypatch.setattr(stamps, "CLOCK_TICK", -1)
    run("index.npz", "in")
    monkeypatch.setattr("gcc_ray.backfill.input.read_within", None)
    assert run("index.npz", "in").tally.kept == 3


def test_paths_stay_as_typed_beside_the_output_so_that_both_can_move(folder):
    run("index.npz", "in")
    assert np.load("index.npz")["paths"].tolist() == ["in/a.png", "in/b.png", "in/c.png"]
    shutil.copytree(folder, moved := folder.with_name(f"{folder.name}-moved"))
    assert run(moved / "index.npz", moved / "in").asked == []
    assert np.load(moved / "index.npz")["paths"].tolist() == [f"{moved}/in/{name}.png" for name in "abc"]


@pytest.mark.parametrize("named", [("in", "in2/nas"), ("in", "in2")], ids=["named", "in a named folder"])
def test_a_share_that_is_not_mounted_is_a_failure_and_keeps_its_rows(folder, named, capsys):
    for name in "in2/own.png", "in2/nas/1.png", "in2/nas/deep/2.png":
        put(folder / name, name.encode())
    run("index.npz", *named)
    before = rows(folder / "index.npz")
    Path("in2/nas").rename("away")
    Path("in2/nas").mkdir()
    assert run("index.npz", *named).code and sorted(rows(folder / "index.npz")) == sorted(before)
    assert "nas: it has become empty, so its 2 rows stay" in capsys.readouterr().err
    Path("in2/nas").rmdir()
    assert run("index.npz", "in", "in2").code == 0 and names("index.npz") == [
        "a.png",
        "b.png",
        "c.png",
        "own.png",
    ]


def test_a_run_that_starts_again_replaces_nothing_while_a_folder_is_empty(folder):
    put(folder / "nas/1.png", b"1")
    run("index.npz", "in", "nas")
    Path("nas/1.png").unlink()
    with pytest.raises(ConfigError, match="nas has become empty"):
        run("index.npz", "in", "nas", resume=False)
    assert len(names("index.npz")) == 4 and run("other.npz", "in", "nas").code == 0


@pytest.mark.parametrize("suffix", sorted(FORMATS.keys() - {".npz"}))
def test_a_run_for_exact_answers_keeps_no_recovered_one(suffix):
    run(out := f"out{suffix}", "in/a.png")
    assert run(out, "in", service=Service(exact=False)).asked == [b"b", b"c"]
    assert run(out, "in", service=Service(exact=False)).asked == []
    assert run(out, "in").asked == [b"b", b"c"]
    assert all(row["exact"] for row in FORMATS[suffix].read(Path(out)))


def test_a_stopped_run_leaves_the_output_alone_and_goes_on_with_another_version_too():
    run(out := Path("index.npz"), "in")
    whole = out.read_bytes()
    with pytest.raises(ConfigError, match="version v, and the service has w"):
        run(out, "in", service=Service("w"))
    with pytest.raises(ConfigError, match="other options"):
        run(out, "in", options=[True])
    with pytest.raises(KeyboardInterrupt):
        run(out, "in", resume=False, service=Service("w", trouble=stop_after(2)))
    assert out.read_bytes() == whole
    with pytest.raises(ConfigError, match="cannot resume the stopped run"):
        run(out, "in")
    assert run(out, "in", service=Service("w")).asked == [b"c"] and np.load(out)["model_version"] == "w"
    assert names(out) == ["a.png", "b.png", "c.png"]


def test_an_output_of_unknown_origin_or_in_use_is_refused():
    np.savez(out := Path("index.npz"), version=1, paths=["a.png"], vectors=[[1.0]])
    with pytest.raises(ConfigError, match="its model is not known"):
        run(out, "in")
    with (
        opened(out, FORMATS[".npz"], False, Inputs([out], None)),
        pytest.raises(ConfigError, match="another command"),
    ):
        run(out, "in")
    assert run(out, "in", resume=False).tally.rows == 3


OTHERS = {
    "labels.json": lambda path: path.write_text('["cat", "dog"]'),
    "labels.csv": lambda path: path.write_text("name,index\ncat,0\n"),
    "notes.jsonl": lambda path: path.write_text('{"path": "a.png", "caption": "a cat"}\n'),
    "own.npz": lambda path: np.savez(path, paths=["a.png"], vectors=[[1.0]]),
    "own.parquet": lambda path: pd.DataFrame({"path": ["a"], "stamp": ["2:a:"], "note": ["mine"]}).to_parquet(
        path
    ),
    "photo.csv": lambda path: path.write_bytes(b"\xff\xd8\xff"),
}


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize("name", OTHERS)
def test_only_an_output_is_replaced(folder, name, resume):
    OTHERS[name](out := folder / name)
    before = out.read_bytes()
    with pytest.raises(ConfigError, match="is not an output"):
        run(out, "in", resume=resume)
    assert out.read_bytes() == before and set(folder.iterdir()) == {out, folder / "in"}
    out.write_bytes(b"")
    assert run(out, "in", resume=resume).tally.rows == 3


def test_another_programs_database_is_not_taken_for_the_progress():
    with closing(sqlite3.connect("index.npz.progress")) as database:
        database.execute("CREATE TABLE notes (text)")
    before = Path("index.npz.progress").read_bytes()
    with pytest.raises(ConfigError, match="gcc-ray did not write it"):
        run("index.npz", "in")
    assert Path("index.npz.progress").read_bytes() == before


def test_no_copy_of_the_rows_is_more_readable_than_the_output(folder, monkeypatch):
    def look(*_):
        modes.update({path.name: stat.S_IMODE(path.stat().st_mode) for path in folder.glob("*out*")})

    modes = {}
    run("out.csv", "in/a.png")
    assert Path("out.csv").stat().st_mode == Path("in/a.png").stat().st_mode
    Path("out.csv").chmod(0o600)
    monkeypatch.setattr(os, "fsync", look)
    run("out.csv", "in")
    look()
    assert modes == dict.fromkeys(
        ["out.csv", ".out.csv.draft", "out.csv.progress", "out.csv.progress-wal"], 0o600
    )


@pytest.mark.parametrize("error", [TimedOutError("slow"), OverloadedError("busy")])
@pytest.mark.parametrize("whole_request", [False, True])
def test_a_file_is_tried_again_before_the_run_gives_up_on_it(folder, error, whole_request):
    def failing(**times):
        def trouble(service, file):
            if service.asked.count(file.content) > times.get(file.content.decode(), 0):
                return None
            if whole_request:
                raise error
            return error

        return Service(trouble=trouble)

    assert run("out.csv", "in", service=failing(a=3, b=99)).code == "gcc-ray: 1 of 3 files failed"
    assert [answer for _, answer in rows(folder / "out.csv")] == [
        answer_to(b"a"),
        error.code,
        answer_to(b"c"),
    ]
    with pytest.raises(type(error), match="3 files in a row"):
        run("other.csv", "in", service=failing(a=99, b=99, c=99))


@pytest.fixture
def released(shared_data, folder):
    """What the first release with stamps wrote, and its photos as they were."""
    samples = shared_data.parent / "released" / "backfill"
    if not samples.is_dir():
        pytest.skip("there are no released outputs beside TEST_DATA")
    Path("photos").mkdir()
    for path, time in map(str.split, (samples / "times.txt").read_text().splitlines()):
        shutil.copyfile(shared_data / path, path)
        os.utime(path, ns=(int(time), int(time)))
    return samples


@pytest.mark.parametrize("working", ["", "in"])
@pytest.mark.parametrize("beside", ["", "results"])
@pytest.mark.parametrize(
    "name",
    ["classes.csv", "classes.json", "classes.jsonl", "index.npz", "index.parquet", "stopped.jsonl.progress"],
)
def test_released_outputs_open_whole_and_resume(released, folder, name, beside, working):
    (folder / beside).mkdir(exist_ok=True)
    out = Path(shutil.copyfile(released / name, folder / beside / name))
    whole = out = out.with_suffix("") if out.suffix == ".progress" else out
    before = list(FORMATS[out.suffix].read(whole if whole.exists() else released / "classes.jsonl"))
    vectors = name.startswith("index")
    recipe = {
        "layout": RowLayout("m", 0 if vectors else 5, vectors),
        "options": [False] if vectors else [None] * 4,
    }
    with chdir(folder / working):
        assert run(out, folder / "photos", service=Service(before[0]["model_version"]), **recipe).asked == []
    for old, new in zip(before, FORMATS[out.suffix].read(out), strict=True):
        assert new["path"] == str(folder / old["path"]) and new["stamp"].startswith("2:")
        assert new.get("top") == old.get("top") and np.array_equal(new.get("embedding"), old.get("embedding"))


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("stopped", [False, True])
def test_rows_with_the_version_that_fa9fb17_gave_the_model_resume_and_take_its_new_one(
    folder, suffix, stopped
):
    out, old, new = folder / f"out{suffix}", Service(), Service()
    if stopped:
        old.trouble = stop_after(2)
    with suppress(KeyboardInterrupt):
        run(out, "in", service=old)
    new.version = "new"
    with pytest.raises(ConfigError, match="it is from the model version"):
        run(out, "in", service=new, earlier="another")
    run(out, "in", service=new, earlier=old.version)
    assert new.tally.kept >= 2 and {row["model_version"] for row in FORMATS[suffix].read(out)} == {"new"}


def as_format_1(out, spell):
    """Writes an output again as format 1 had it, which spelt some paths in ways that lead to no file."""
    old = [
        row
        | {
            "path": spell(os.path.relpath(row["path"])),
            "stamp": ":".join(["1", *row["stamp"].split(":")[1:4]]),
        }
        for row in FORMATS[out.suffix].read(out)
    ]
    FORMATS[out.suffix].write(out, lambda: old, RowLayout("m", 1))


@pytest.mark.parametrize(
    "suffix, spell",
    [
        (".csv", lambda path: "".join(c if c.isprintable() else ascii(c)[1:-1] for c in path)),
        (".parquet", lambda path: path.encode(errors="replace").decode()),
    ],
)
def test_the_paths_that_format_1_misspelt_lead_to_their_files_again(folder, suffix, spell):
    for size, name in enumerate(["b\udce4r.png", "b\udcf6r.png", "9.41\u202fAM [1].png", "a\\tb.png"], 1):
        put(folder / "odd" / name, bytes(size))
    run(out := folder / f"out{suffix}", "odd")
    before = rows(out)
    as_format_1(out, spell)
    assert run(out, "in").asked == [b"a", b"b", b"c"] and rows(out)[3:] == before
    assert run(out, "odd").asked == []


def test_an_output_whose_paths_lead_nowhere_is_not_doubled(folder):
    run(out := folder / "out.jsonl", "in")
    as_format_1(out, lambda path: f"elsewhere/{path}")
    with pytest.raises(ConfigError, match="lead to no folder"):
        run(out, "in")
    assert json.loads(out.read_text().splitlines()[0])["path"] == "elsewhere/in/a.png"
