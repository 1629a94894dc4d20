"""Converts colours that a file states by code points to sRGB: `nclx` in HEIC and AVIF, and `cICP` in PNG.

ITU-T H.273 defines the code points. HDR gets plain tone mapping, with its reference white as sRGB's white.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pi_heif
from PIL import Image

from gcc_ray.codes.base import Array
from gcc_ray.errors import NotAnImageError

PQ, HLG = 16, 18
D65, ILLUMINANT_C, DCI_WHITE = (0.3127, 0.3290), (0.310, 0.316), (0.314, 0.351)
P3 = (0.680, 0.320), (0.265, 0.690), (0.150, 0.060)
SMPTE_C = (0.630, 0.340), (0.310, 0.595), (0.155, 0.070)
# The chromaticities of red, green, blue and white, by their code point.
PRIMARIES = {
    1: ((0.640, 0.330), (0.300, 0.600), (0.150, 0.060), D65),
    4: ((0.670, 0.330), (0.210, 0.710), (0.140, 0.080), ILLUMINANT_C),
    5: ((0.640, 0.330), (0.290, 0.600), (0.150, 0.060), D65),
    6: (*SMPTE_C, D65),
    7: (*SMPTE_C, D65),
    8: ((0.681, 0.319), (0.243, 0.692), (0.145, 0.049), ILLUMINANT_C),
    9: ((0.708, 0.292), (0.170, 0.797), (0.131, 0.046), D65),
    11: (*P3, DCI_WHITE),
    12: (*P3, D65),
    22: ((0.630, 0.340), (0.295, 0.605), (0.155, 0.077), D65),
}
# The transfer functions that are powers. Those of video, such as BT.709's, are shown as sRGB's is.
GAMMAS = {4: 2.2, 5: 2.8, 8: 1.0, 17: 2.6}
# No viewer shows these code points as a picture.
LOGARITHMIC = 9, 10  # Transfer functions.
XYZ = 10  # Primaries.
# These are in nits.
PQ_PEAK = 10_000
HLG_PEAK = 1000  # That of its usual display.
REFERENCE_WHITE = 203  # The white of paper in HDR, by ITU-R BT.2408.
# Light up to this share of the reference white is kept. All that is brighter is squeezed into the rest.
KNEE = 0.8
# From XYZ to the responses of the eye's cones, in which one white is scaled to another.
BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])
BT2020_LUMINANCE = np.array([0.2627, 0.6780, 0.0593], np.float32)
# The pixels that are converted at a time, which bounds the memory for their floats.
CHUNK = 2**18
# The steps of light from black to white, in the table that gives sRGB's levels.
STEPS = 2**14
CICP = re.compile(rb"\0\0\0\x04cICP(.)(.)", re.DOTALL)


class Nclx(NamedTuple):
    primaries: int
    transfer: int


def stated_nclx(image: Image.Image, data: bytes) -> Nclx | None:
    """The code points in a file that Pillow has opened, if it has any that count."""
    if image.format == "PNG":  # They go before a profile.
        found = CICP.search(data, 0, data.find(b"IDAT"))
        return Nclx(ord(found[1]), ord(found[2])) if found else None
    if image.format not in ("HEIF", "AVIF") or image.info.get("icc_profile"):
        return None
    # Pillow does not pass an AVIF's on. The two formats have one container, which libheif reads.
    info = image.info if image.format == "HEIF" else _container_info(data)
    nclx = info.get("nclx_profile")
    return Nclx(nclx["color_primaries"], nclx["transfer_characteristics"]) if nclx else None


def _container_info(avif: bytes) -> dict[str, dict[str, int]]:
    try:
        return dict(pi_heif.open_heif(avif).info)
    except (ValueError, SyntaxError, RuntimeError, EOFError):  # A sequence need not have a still image.
        return {}


def nclx_transform(nclx: Nclx) -> Callable[[Image.Image], Image.Image] | None:
    """The conversion of an RGB or grey image to sRGB, or None if its colours are sRGB's already."""
    if nclx.transfer in LOGARITHMIC or nclx.primaries == XYZ:
        raise NotAnImageError(
            "the image's colours are logarithmic or XYZ, which is not read; save it as sRGB"
        )
    primaries = nclx.primaries if nclx.primaries in PRIMARIES else 1
    if primaries == 1 and nclx.transfer not in (PQ, HLG, *GAMMAS):
        return None
    light_of_level = _light(np.arange(256) / 255, nclx.transfer).astype(np.float32)
    matrix = (np.linalg.inv(_to_cones(1)) @ _to_cones(primaries)).astype(np.float32)

    def transform(image: Image.Image) -> Image.Image:
        pixels = np.array(image.convert("RGB"))
        flat = pixels.reshape(-1, 3)
        for start in range(0, len(flat), CHUNK):
            light = light_of_level[flat[start : start + CHUNK]]
            if nclx.transfer == HLG:
                light = _as_displayed(light)
            light = light @ matrix.T
            if nclx.transfer in (PQ, HLG):
                light = _tone_mapped(light)
            flat[start : start + CHUNK] = _SRGB_LEVELS[(light.clip(0, 1) * STEPS + 0.5).astype(np.intp)]
        return Image.fromarray(pixels)

    return transform


def _light(signal: Array, transfer: int) -> Array:
    """The linear light for signals from 0 to 1. White is 1, and HLG's is the scene's light."""
    if transfer == PQ:
        power = signal ** (1 / 78.84375)
        share = (np.maximum(power - 0.8359375, 0) / (18.8515625 - 18.6875 * power)) ** (1 / 0.1593017578125)
        return np.asarray(share * PQ_PEAK / REFERENCE_WHITE)
    if transfer == HLG:
        bright = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
        return np.where(signal <= 0.5, signal**2 / 3, bright)
    if transfer in GAMMAS:
        return np.asarray(signal ** GAMMAS[transfer])
    return np.where(signal <= 0.04045, signal / 12.92, ((signal + 0.055) / 1.055) ** 2.4)


def _as_displayed(scene: Array) -> Array:
    """HLG's light (pixels, 3) on its usual display, whose gamma is 1.2."""
    luminance = scene @ BT2020_LUMINANCE
    return np.asarray(scene * luminance[:, None] ** 0.2 * (HLG_PEAK / REFERENCE_WHITE))


def _tone_mapped(light: Array) -> Array:
    """Brings light (pixels, 3) under 1. A pixel's channels are scaled alike, which keeps its hue."""
    brightest = np.maximum(light.max(axis=1, keepdims=True), KNEE)
    excess = (brightest - KNEE) / (1 - KNEE)
    return np.asarray(light * (KNEE + (1 - KNEE) * excess / (1 + excess)) / brightest)


def _to_cones(primaries: int) -> Array:
    """The matrix from linear RGB to the cones' responses, in which its white is all ones."""
    x, y = np.array(PRIMARIES[primaries]).T
    cones = BRADFORD @ np.array([x / y, np.ones(4), (1 - x - y) / y])
    colours, white = cones[:, :3], cones[:, 3]
    return np.asarray(colours * np.linalg.solve(colours, white) / white[:, None])


def _srgb_levels() -> Array:
    light = np.linspace(0, 1, STEPS + 1)
    signal = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    return np.asarray((255 * signal).round(), np.uint8)


_SRGB_LEVELS = _srgb_levels()
