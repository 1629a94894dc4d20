"""Inputs, formats and resuming, with no service."""

import io
import json
import tarfile
from array import array
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gcc_ray.backfill.formats import FORMATS, RowLayout, print_json
from gcc_ray.backfill.inputs import Inputs
from gcc_ray.backfill.output import opened
from gcc_ray.errors import ConfigError, GCCRayError
from tests.colours import picture


def shard(path, members):
    with tarfile.open(path, "w:gz" if path.suffix == ".gz" else "w") as archive:
        for name, content in members.items():
            (info := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return path


def read(*paths, list_file=None):
    return {file.name: file.read() for file in Inputs(paths, list_file)}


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


@pytest.mark.parametrize("text", ["\ufeff{0}\r\n\r\n{1}\r\n", "{0}\n{1}", "{0}\0{1}\0"])
def test_a_list_has_a_path_on_each_line_or_between_zeros(tmp_path, text):
    (tmp_path / "a b.png").write_bytes(picture(1))
    (tmp_path / "list").write_bytes(text.format(tmp_path / "a b.png", tmp_path / "gone.png").encode())
    found = read(list_file=tmp_path / "list")
    assert list(found) == ["a b.png", "gone.png"] and isinstance(found["gone.png"], GCCRayError)


ROW = {"name": "=a", "path": "-in/=a, 狐.png", "exact": True, "model_version": "v", "stamp": "1:x:2:3"}
TOP = [{"index": 3, "label": "+cat", "score": 0.75}, {"index": 0, "label": "dog", "score": 0.25}]


@pytest.mark.parametrize("suffix", FORMATS)
def test_each_format_reads_back_what_it_wrote(tmp_path, suffix):
    vector = {} if suffix == ".csv" else {"embedding": array("f", [0.5, -1])}
    bad = ROW | {"path": "b", "exact": False, "error": {"code": "damaged_image", "message": "cut: off"}}
    rows = [ROW | {"top": TOP} | vector, *[bad] * (suffix != ".npz")]
    FORMATS[suffix].write(
        path := tmp_path / f"out{suffix}", lambda: rows, RowLayout("m", 2 * (suffix != ".npz"), bool(vector))
    )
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


def embed(out, *paths, resume=True, version="v", options="o", stop_at=None):
    """Gives the names of the files that it read. A file's vector is its size."""
    inputs, names = Inputs(paths, None), []
    with opened(out, FORMATS[out.suffix], resume) as output:
        output.begin(version, options)
        for file in inputs:
            place = output.meet(file)
            if file.name == stop_at:
                raise KeyboardInterrupt
            if not output.is_done(file):
                names.append(file.name)
                content = file.read()
                result = (
                    {"error": {"code": content.code}}
                    if isinstance(content, GCCRayError)
                    else {"embedding": [len(content)]}
                )
                output.add(
                    file, place, {"path": file.path, "model_version": version} | result, with_errors=False
                )
        output.finish(RowLayout("m", vectors=True), inputs.containers)
    return names


def index(out):
    arrays = np.load(out)
    return dict(
        zip((Path(path).name for path in arrays["paths"]), arrays["vectors"][:, 0].tolist(), strict=True)
    )


@pytest.fixture
def photos(tmp_path):
    (tmp_path / "in").mkdir()
    for size, name in enumerate("abc", 1):
        (tmp_path / "in" / f"{name}.png").write_bytes(bytes(size))
    return tmp_path / "in"


def test_resuming_reads_only_what_is_new_or_changed_and_drops_only_what_has_gone(tmp_path, photos):
    (disk := tmp_path / "disk").mkdir()
    for path in disk / "linked.png", tmp_path / "apart.png":
        path.write_bytes(bytes(7))
    (photos / "album").symlink_to(disk)
    embed(out := tmp_path / "index.npz", photos, tmp_path / "apart.png")
    (photos / "a.png").unlink()
    (photos / "b.png").write_bytes(bytes(5))
    (photos / "bb.png").write_bytes(bytes(6))
    disk.rename(tmp_path / "unmounted")
    assert embed(out, photos) == ["album", "b.png", "bb.png"]
    assert index(out) == {"b.png": 5, "bb.png": 6, "c.png": 3, "linked.png": 7, "apart.png": 7}
    assert [path.name for path in tmp_path.glob("*index*")] == ["index.npz"]


def test_a_stopped_run_leaves_the_output_alone_and_goes_on_with_another_version_too(tmp_path, photos):
    embed(out := tmp_path / "index.npz", photos)
    whole = out.read_bytes()
    for change, cause in (
        ({"version": "w"}, "version v, and the service has w"),
        ({"options": "p"}, "other options"),
    ):
        with pytest.raises(ConfigError, match=cause):
            embed(out, photos, **change)
    with pytest.raises(KeyboardInterrupt):
        embed(out, photos, resume=False, version="w", stop_at="c.png")
    assert out.read_bytes() == whole
    with pytest.raises(ConfigError, match="cannot resume the stopped run"):
        embed(out, photos)
    assert embed(out, photos, version="w") == ["c.png"] and np.load(out)["model_version"] == "w"
    assert index(out) == {"a.png": 1, "b.png": 2, "c.png": 3}


def test_an_output_of_unknown_origin_or_in_use_is_refused(tmp_path, photos):
    np.savez(out := tmp_path / "index.npz", version=1, paths=["a.png"], vectors=[[1.0]])
    with pytest.raises(ConfigError, match="its model is not known"):
        embed(out, photos)
    out.write_bytes(b"junk")
    with pytest.raises(ConfigError, match="cannot resume"):
        embed(out, photos)
    with opened(out, FORMATS[".npz"], False), pytest.raises(ConfigError, match="another command is writing"):
        embed(out, photos)
    assert out.read_bytes() == b"junk"
