"""Inputs and formats, with no service."""

import csv
import io
import json
import os
import tarfile
import tracemalloc
from array import array
from pathlib import Path
from urllib.parse import unquote_to_bytes

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gcc_ray.backfill.formats import FORMATS, RowLayout, print_csv, print_json
from gcc_ray.backfill.inputs import Inputs
from gcc_ray.backfill.replacing import check_replaceable
from gcc_ray.errors import ConfigError, GCCRayError
from tests.colours import picture


def shard(path, members):
    with tarfile.open(path, "w:gz" if path.suffix == ".gz" else "w") as archive:
        for name, content in members.items() if isinstance(members, dict) else members:
            (info := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return path


def read(*paths, list_file=None, extensions=(), most=2**20):
    return {file.name: file.read(most) for file in Inputs(paths, list_file, extensions)}


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz"])
def test_a_shards_images_are_read_in_place(tmp_path, name):
    images = {"x/1.png": picture(1), "unnamed": picture(2), "狐" * 60 + ".png": picture(3)}
    others = {"x/1.json": b"{}", "./x/._1.png": b"", "x/@eaDir/1.png": picture(4), "empty": b""}
    assert read(shard(tmp_path / name, images | others)) == images


@pytest.mark.parametrize("kept", [0.1, 0.35, "a whole member"])
def test_a_shard_that_is_cut_off_is_named(tmp_path, kept):
    path = shard(tmp_path / "a.tar", {f"{at}.png": picture(at) for at in range(3)})
    with tarfile.open(path) as archive:
        end = archive.getmembers()[1].offset if isinstance(kept, str) else int(kept * path.stat().st_size)
    path.write_bytes(path.read_bytes()[:end])
    assert "cannot read the whole shard" in str(read(path)["a.tar"])


@pytest.mark.parametrize(
    "text", ["\ufeff{0}\r\n\r\n{1}\r\n", "{0}\n{1}", "{0}\0{1}\0", "{0}\r{1}\r", " \n{0} \n\t\n  {1}\n   \n"]
)
def test_a_list_has_a_path_on_each_line_or_between_zeros(tmp_path, text):
    (tmp_path / "a b.png").write_bytes(picture(1))
    (tmp_path / "list").write_bytes(text.format(tmp_path / "a b.png", tmp_path / "gone.png").encode())
    found = read(list_file=tmp_path / "list")
    assert list(found) == ["a b.png", "gone.png"] and isinstance(found["gone.png"], GCCRayError)


def test_members_of_one_name_and_members_under_two_dots_each_count(tmp_path):
    names = ["a.png", "../x/b.png", "a.png", "./a.png", "a.png.~2~", "/x/b.png"]
    found = read(shard(tmp_path / "a.tar", [(name, picture(at)) for at, name in enumerate(names)]))
    assert list(found) == ["a.png", "x/b.png", "a.png.~2~", "a.png.~3~", "a.png.~2~.~2~", "x/b.png.~2~"]
    assert list(found.values()) == list(map(picture, range(6)))


@pytest.mark.parametrize(
    "extensions, chosen",
    [
        (["jpg"], ["1.jpg"]),
        ([".PNG"], ["2.png"]),
        (["jpg, *.png"], ["1.jpg", "2.png"]),
        (["seg.png"], ["1.seg.png"]),
    ],
)
def test_members_are_chosen_by_all_that_follows_their_first_dot(tmp_path, extensions, chosen):
    path = shard(tmp_path / "a.tar", dict.fromkeys(["1.jpg", "1.seg.png", "2.png"], picture(1)))
    assert list(read(path, extensions=extensions)) == chosen


def test_images_of_kinds_that_are_not_read_are_found_and_a_shard_in_a_folder_is_named(tmp_path):
    for name in "a.JXL", "b.cr3", "notes.txt":
        (tmp_path / name).write_bytes(b"content")
    shard(tmp_path / "c.tar", {"d.jxl": b"content"})
    inputs = Inputs([tmp_path], None)
    assert [file.name for file in inputs] == ["a.JXL", "b.cr3"] and "shards" in next(iter(inputs.left_out))
    assert list(read(tmp_path / "c.tar")) == ["d.jxl"]


def test_a_file_or_member_beyond_the_limit_is_refused_without_being_read(tmp_path):
    size, member = 2**32, tarfile.TarInfo("scan.tif")
    member.size = size
    with (
        (tmp_path / "a.tar").open("wb") as archive,
        (tmp_path / "b.tif").open("wb") as file,
    ):  # Both are sparse.
        archive.write(member.tobuf())
        archive.truncate(size + 3 * tarfile.BLOCKSIZE)
        file.truncate(size)
    tracemalloc.start()
    found = read(tmp_path / "a.tar", tmp_path / "b.tif", Path("/dev/zero"))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert {name: error.code for name, error in found.items()} == dict.fromkeys(
        ["scan.tif", "b.tif", "zero"], "too_large"
    )
    assert peak < 2**23


ROW = {"name": "=a", "path": "-in/=a, 狐.png", "exact": True, "model_version": "v", "stamp": "1:x:2:3"}
TOP = [{"index": 3, "label": "+cat", "score": 0.75}, {"index": 0, "label": "dog", "score": 0.25}]


def is_of(kind, path):
    try:
        check_replaceable(path, kind.recognise)
    except ConfigError:
        return False
    return True


@pytest.mark.parametrize("suffix", FORMATS)
def test_each_format_reads_back_what_it_wrote(tmp_path, suffix):
    vector = {} if suffix == ".csv" else {"embedding": array("f", [0.5, -1])}
    bad = ROW | {"path": "b", "exact": False, "error": {"code": "damaged_image", "message": "cut: off"}}
    rows = [ROW | {"top": TOP} | vector, *[bad] * (suffix != ".npz")]
    FORMATS[suffix].write(
        path := tmp_path / f"out{suffix}", lambda: rows, RowLayout("m", 2 * (suffix != ".npz"), bool(vector))
    )
    assert [each for each, kind in FORMATS.items() if is_of(kind, path)] == [suffix]
    for written, found in zip(rows, FORMATS[suffix].read(path), strict=True):
        assert list(found.pop("embedding", None) if "embedding" in written else ()) == list(
            written.get("embedding", ())
        )
        keys = ["path", "stamp", "model_version", *["name", "exact", "error"] * (suffix != ".npz")]
        assert [found.get(key) for key in keys] == [written.get(key) for key in keys]
        assert suffix == ".npz" or (found.get("top") or None) == written.get("top")
    if suffix == ".parquet":
        assert pd.read_parquet(path).loc[0, ["label", "score"]].tolist() == ["+cat", 0.75]


def test_json_stays_valid_when_its_rows_break_off():
    def rows():
        yield ROW
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        print_json(file := io.StringIO(), rows(), RowLayout("m", 1))
    assert json.loads(file.getvalue()) == {
        "model": "m",
        "predictions": [ROW],
        "incomplete": True,
        "model_version": "v",
    }


def printed_csv(name):
    print_csv(
        file := io.StringIO(),
        [ROW | {"name": name, "path": name, "top": [TOP[0] | {"label": name}]}],
        RowLayout("m", 1),
    )
    return file.getvalue()


@pytest.mark.parametrize("name", ["9.41\u202fAM.png", "写真\u30001.jpg", "گل\u200cشن.jpg", "a\xa0b;c\\n.png"])
def test_csv_leaves_letters_and_spaces_as_they_are(name):
    [row] = csv.DictReader(io.StringIO(printed_csv(name)))
    assert row["name"] == row["path"] == row["label"] == name


@given(st.text('=+-@;, "\t\r\n\u202e\udce9a', min_size=1))
def test_no_name_becomes_a_formula_or_a_line_in_csv_and_its_path_leads_to_its_file(name):
    text = printed_csv(name)
    assert len(text.encode().splitlines()) == 2
    for delimiter in ",;\t":
        cells = [cell for row in csv.reader(io.StringIO(text), delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]
    [row] = csv.DictReader(io.StringIO(text))
    path = os.fsdecode(unquote_to_bytes(row["path"].removeprefix("file://")))
    assert Path(path).absolute() == Path(name).absolute()
