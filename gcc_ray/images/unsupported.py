"""Names the kinds of file that people send, and that are not read."""

import re

from gcc_ray.errors import NotAnImageError
from gcc_ray.images.repair import FRAMES, jpeg_segments

RAW = "a camera's raw photo"
KINDS = {
    # Those of Olympus, Panasonic, Fujifilm, Sigma, Minolta, Phase One, and three of Canon's.
    rb"IIR[OS]|MMOR|IIU\0|FUJIFILMCCD-RAW|FOVb|\0MRM": RAW,
    rb"(?s).{8}IIII|.{4}ftypcrx |.{6}HEAPCCDR|II\*\0.{4}CR\x02": RAW,
    rb"(?s).{128}DICM": "a DICOM file",
    rb"%PDF": "a PDF",
    rb"(?s)\W*(<[?!].*)?<svg": "an SVG drawing",
    rb"(?i)\W*<(!doctype html|html)": "a web page",
    rb"%!PS|\xc5\xd0\xd3\xc6": "PostScript",
    rb"\xff\x0a|\0\0\0\x0cJXL ": "JPEG XL",
    rb"II\xbc": "JPEG XR",
    rb"8BPS": "a Photoshop document",
    rb"v/1\x01": "OpenEXR",
    rb"SIMPLE  =": "a FITS file",
    rb"\x93NUMPY": "a NumPy array",
    rb"(?s).{4}ftyp(isom|mp4|qt  |M4V)|\x1aE\xdf\xa3|RIFF.{4}AVI ": "a video",
    rb"PK\x03\x04": "a ZIP archive",
    rb"version https://git-lfs": "a Git LFS pointer",
}


def unsupported(kind: str) -> NotAnImageError:
    return NotAnImageError(f"the file is {kind}, which is not read; send a JPEG, PNG or TIFF")


def unsupported_kind(data: bytes) -> str | None:
    """The name of a file's kind, if it is a known one that is not read."""
    if data.startswith(b"\xff\xd8"):
        kind, frame = next((segment for segment in jpeg_segments(data) if segment[0] in FRAMES), (0, b""))
        if kind == 0xF7:
            return "JPEG-LS"
        return f"a {frame[0]}-bit JPEG" if frame and frame[0] != 8 else None
    return next((name for pattern, name in KINDS.items() if re.match(pattern, data[:2000])), None)
