"""The mathematics: one file for each code. NumPy and SciPy only.

A plain `import scipy` loads each of its parts on first use, which saves every worker most of a second.
"""

from gcc_ray.codes.bacc import BACC
from gcc_ray.codes.base import Code, Decoded
from gcc_ray.codes.calibrated import CalibratedGCC
from gcc_ray.codes.gcc import GCC
from gcc_ray.codes.lcc import LCC
from gcc_ray.codes.mosaic import Mosaic
from gcc_ray.codes.replication import Replication, Uncoded
from gcc_ray.codes.spec import CodeSpec
from gcc_ray.codes.thumbnails import Thumbnails

__all__ = [
    "BACC",
    "GCC",
    "LCC",
    "CalibratedGCC",
    "Code",
    "CodeSpec",
    "Decoded",
    "Mosaic",
    "Replication",
    "Thumbnails",
    "Uncoded",
]
