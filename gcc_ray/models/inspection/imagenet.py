"""Finds out whether a model's unnamed classes are ImageNet's."""

from collections.abc import Callable

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.images.samples import sample_images

CLASSES = 1000
# The classes that are right for two of the sample photos.
RIGHT = {"cat": {281, 282, 283, 284, 285, 287}, "cup": {504, 967, 968}}
# One of them must be among so many best classes.
BEST = 3


def knows_imagenet(outputs: Callable[[Array], Array], preprocessing: Preprocessing) -> bool:
    """Whether a model of 1,000 outputs finds a cat or a cup where ImageNet has those."""
    photos = sample_images()
    for name, classes in RIGHT.items():
        best = np.argsort(-outputs(preprocessing.pixels(photos[name])))[:BEST]
        if classes.intersection(best.tolist()):
            return True
    return False
