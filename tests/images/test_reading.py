import errno
import struct
import subprocess
import sys
import zlib
from io import BytesIO

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps

from gcc_ray import Preprocessing
from gcc_ray.errors import DamagedImageError, NotAnImageError, RequestError, TooLargeError, UnavailableError
from gcc_ray.images.files import find_images, walk
from gcc_ray.images.reading import open_image, read_pixels

SMALL = Preprocessing((32, 32), 36)
y, x = np.mgrid[:60, :90]
SCENE = Image.fromarray(np.dstack([x * 2.8, y * 4, 200 - x - y]).astype(np.uint8))
GREY = SCENE.convert("L")


def saved(image, kind, **options):
    file = BytesIO()
    image.save(file, kind, **options)
    return file.getvalue()


def read(data, preprocessing=SMALL):
    return read_pixels(open_image(data, 256), preprocessing).astype(float)


def difference(data, clean):
    return np.abs(read(data) - read(saved(clean, "PNG"))).mean()


@pytest.mark.parametrize(
    "kind, image, options",
    [
        ("JPEG", SCENE, {"progressive": True}),
        ("JPEG", SCENE.convert("CMYK"), {}),
        ("JPEG", SCENE, {"icc_profile": b"damaged", "exif": b"Exif\0\0damaged"}),
        ("MPO", SCENE, {"save_all": True, "append_images": [ImageOps.invert(SCENE)]}),
        ("GIF", SCENE, {"save_all": True, "append_images": [ImageOps.invert(SCENE)]}),
        ("WEBP", SCENE, {"save_all": True, "append_images": [ImageOps.invert(SCENE)]}),
        ("PNG", SCENE, {"save_all": True, "append_images": [ImageOps.invert(SCENE)]}),
        ("PNG", SCENE.quantize(), {}),
        ("BMP", SCENE, {}),
        ("TIFF", SCENE, {"compression": "tiff_lzw"}),
        ("TIFF", SCENE.convert("LAB"), {}),
        ("AVIF", SCENE, {}),
    ],
)
def test_a_picture_reads_the_same_however_it_was_saved(kind, image, options):
    assert difference(saved(image, kind, **options), SCENE) < 2.5


@pytest.mark.parametrize(
    "kind, dtype, scale",
    [("PNG", "u2", 257), ("TIFF", ">u2", 257), ("TIFF", "i4", 257), ("TIFF", "f4", 1 / 255)],
)
def test_deep_values_are_scaled(kind, dtype, scale):
    assert (
        difference(saved(Image.fromarray((np.asarray(GREY, float) * scale).astype(dtype)), kind), GREY) == 0
    )


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF", "AVIF"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once(kind, orientation):
    exif, tagged = Image.Exif(), SCENE.copy()
    exif[274] = tagged.getexif()[274] = orientation
    assert difference(saved(SCENE, kind, exif=exif), ImageOps.exif_transpose(tagged)) < 2.5


def test_a_colour_profile_is_converted():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = profile.replace(b"rXYZ", b"_XYZ").replace(b"bXYZ", b"rXYZ").replace(b"_XYZ", b"bXYZ")
    swapped = swapped.replace("sRGB".encode("utf-16-be"), "sBGR".encode("utf-16-be"))
    assert difference(saved(Image.merge("RGB", SCENE.split()[::-1]), "PNG", icc_profile=swapped), SCENE) < 1


@pytest.mark.parametrize(
    "mode, kind, options",
    [
        ("RGBA", "PNG", {}),
        ("RGBA", "WEBP", {}),
        ("LA", "PNG", {}),
        ("P", "GIF", {"transparency": 0}),
        ("RGB", "PNG", {"transparency": (0, 0, 0)}),
        ("I;16", "PNG", {"transparency": 0}),
    ],
)
def test_transparency_is_laid_on_white(mode, kind, options):
    assert (read(saved(Image.new(mode, (9, 9)), kind, **options)) == 255).all()


@given(st.integers(1, 700), st.integers(1, 700), st.sampled_from(["bilinear", "bicubic"]))
def test_resizing_equals_torchvisions(width, height, interpolation):
    from torchvision import transforms as t

    image = SCENE.resize((width, height))
    expected = t.CenterCrop(32)(t.Resize(36, t.InterpolationMode(interpolation))(image))
    pixels = Preprocessing((32, 32), 36, interpolation).pixels(image).transpose(1, 2, 0)
    extreme = max(width, height) > 14 * min(width, height)
    np.testing.assert_allclose(pixels.astype(int), np.asarray(expected), atol=2 * extreme)


def png_header(width, height):
    chunk = b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n\0\0\0\r" + chunk + struct.pack(">I", zlib.crc32(chunk)) + b"\0\0\0\0IDAT"


@pytest.mark.parametrize(
    "data, error",
    [
        (b"", NotAnImageError),
        (b"/etc/passwd", NotAnImageError),
        (b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 9 9\n", NotAnImageError),
        (saved(SCENE, "PCX"), NotAnImageError),
        (saved(SCENE, "JPEG")[:900], DamagedImageError),
        (saved(SCENE, "PNG")[:-60], DamagedImageError),
        (png_header(17_000, 17_000), TooLargeError),
        (png_header(1, 200_000_000), TooLargeError),
        (b"GIF89a\1\0\1\0\0\0\0!\xf9\4\x08\0\0\0\0,\0\0\0\0\xff\xff\xff\xff\0\2\0;", TooLargeError),
    ],
    ids=range(9),
)
def test_bad_content_names_its_cause(data, error):
    with pytest.raises(error):
        read(data)


@given(
    st.sampled_from(["JPEG", "PNG", "GIF", "WEBP", "BMP", "TIFF", "AVIF", "PPM", "JPEG2000"]),
    st.randoms(use_true_random=True),
)
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_file_gives_pixels_or_a_callers_error(kind, random):
    data = bytearray(saved(SCENE, kind))
    for _ in range(3):
        data[random.randrange(min(len(data), 300))] = random.randrange(256)
    try:
        assert read_pixels(open_image(bytes(data), 1), SMALL).shape == (3, 32, 32)
    except RequestError as error:
        assert str(error)


def test_the_servers_own_shortage_is_not_blamed_on_the_file(monkeypatch):
    def exhausted(*_, **__):
        raise OSError(errno.EMFILE, "Too many open files", "/a/path/of/the/server")

    file = saved(SCENE, "PNG")
    monkeypatch.setattr(Image, "open", exhausted)
    with pytest.raises(UnavailableError, match=r"^[^/]*Too many open files[^/]*$"):
        read(file)


def test_extreme_sizes_are_read_under_a_cap_on_memory(tmp_path):
    for size in (1, 1), (1, 10_000), (10_000, 1), (12_000, 9_000):
        Image.new("RGB", size, (200, 90, 10)).save(tmp_path / f"{size}.jpg")
    (tmp_path / "bomb.png").write_bytes(png_header(60_000, 60_000))
    program = """
import pathlib, resource, sys, psutil
from gcc_ray import Preprocessing
from gcc_ray.images.reading import open_image, read_pixels
cap = psutil.Process().memory_info().vms + 200 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for file in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    try:
        print(round(read_pixels(open_image(file.read_bytes(), 256), Preprocessing())[0].mean(), -1))
    except Exception as error:
        print(error)
"""
    *colours, refusal = subprocess.check_output(
        [sys.executable, "-c", program, tmp_path], timeout=300
    ).splitlines()
    assert colours == [b"200.0"] * 4 and b"256 megapixels" in refusal


def test_folders_are_searched_by_name_and_by_content(tmp_path):
    (tmp_path / "sub" / ".thumbnails").mkdir(parents=True)
    for name in "ÉTÉ.JPG", "no extension", "sub/狐.dat", "._ÉTÉ.JPG", "sub/.thumbnails/a.png":
        (tmp_path / name).write_bytes(saved(SCENE, "PNG"))
    for name in ".DS_Store", "notes.txt", "broken.png":
        (tmp_path / name).write_text("BMW")
    assert [path.name for path in find_images([tmp_path])] == [
        "broken.png",
        "no extension",
        "ÉTÉ.JPG",
        "狐.dat",
    ]


def test_links_are_followed_once_and_what_is_left_out_is_named(tmp_path):
    for name in "in/z/a.png", "disk/b.png", "beside.png", "in/@eaDir/a.png", "in/z/$Recycle.Bin/c.png":
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    links = {
        "album": "../disk",
        "again": "../disk",
        "alias": "z",
        "up": "..",
        "z/loop": "..",
        "gone": "../no",
        "self": "self",
    }
    for name, target in links.items():
        (tmp_path / "in" / name).symlink_to(target)
    found = [
        (type(each).__name__, str(getattr(each, "path", each)).partition("/in/")[2])
        for each in walk(tmp_path / "in")
    ]
    assert sorted(found) == [
        ("PosixPath", "again/b.png"),
        ("PosixPath", "z/a.png"),
        ("SystemFolder", "@eaDir"),
        ("SystemFolder", "z/$Recycle.Bin"),
        ("Unreadable", "gone"),
        ("Unreadable", "self"),
    ]


def test_files_from_other_programs(shared_data):
    folder = shared_data / "ordinary-files"
    for line in (folder / "variants" / "same-as.tsv").read_text().splitlines()[1:]:
        variant, clean = (read((folder / "variants" / name).read_bytes()) for name in line.split("\t"))
        assert np.abs(variant - clean).mean() < 3, line
    upright, *turned = (read(file.read_bytes()) for file in sorted(folder.glob("exif-orientation/*.jpg")))
    assert max(np.abs(image - upright).mean() for image in turned) < 3
    for plain in folder.glob("pngsuite/basn*.png"):
        interlaced = plain.with_name(plain.name.replace("basn", "basi"))
        np.testing.assert_array_equal(read(plain.read_bytes()), read(interlaced.read_bytes()))
