"""Turns images with pixels from 0 to 255 into the normalised batch that a model takes on its device.

Pixels travel small and are normalised here, which commutes with an encoder whose rows sum to one.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from gcc_ray.codes.base import Array
from gcc_ray.images.preprocessing import Preprocessing

# Gives the batch, in float32. It is called once, in the thread that runs the model.
Batch = Callable[[], torch.Tensor]


class HostInputs:
    """Normalises a batch on the CPU. Each image is finished while it is still in the processor's cache."""

    def __init__(self, preprocessing: Preprocessing, channels_last: bool) -> None:
        self._channels, self._scale, self._shift = _normalisation(preprocessing)
        self._channels_last = channels_last
        self._rows: dict[int, tuple[Array, Array]] = {}

    def stage(self, images: Sequence[Array]) -> Batch:
        """Makes a batch of images (channels, height, width), which have one shape and any layout.

        They are not written to.
        """
        batch = np.empty(_stored_shape(images, self._channels_last), np.float32)
        batch = batch.transpose(0, 3, 1, 2) if self._channels_last else batch
        scale, shift = self._factors(batch.shape[-1])
        for image, out in zip(images, batch, strict=True):
            # A product that also converts the type is slower than the two steps apart.
            out[...] = image[self._channels]
            out *= scale
            out += shift
        return lambda: torch.from_numpy(batch)

    def _factors(self, width: int) -> tuple[Array, Array]:
        """The scale and the shift for each channel.

        With the channels last they are spread over a row, or NumPy would work on three numbers at a time.
        """
        if not self._channels_last:
            return self._scale, self._shift
        if width not in self._rows:
            scale, shift = (
                np.tile(x.T, (1, width, 1)).transpose(2, 0, 1) for x in (self._scale, self._shift)
            )
            self._rows[width] = scale, shift
        return self._rows[width]


class CudaInputs:
    """Normalises a batch on a GPU.

    The pixels are copied from pinned memory on their own stream, so beside whatever is computing.
    """

    def __init__(self, preprocessing: Preprocessing, channels_last: bool, device: str) -> None:
        _, scale, shift = _normalisation(preprocessing)
        self._scale, self._shift = (torch.from_numpy(x).to(device) for x in (scale, shift))
        self._bgr, self._device = preprocessing.bgr, device
        self._layout = torch.channels_last if channels_last else torch.contiguous_format
        self._stream = torch.cuda.Stream()

    def stage(self, images: Sequence[Array]) -> Batch:
        """Starts copying a batch to the device.

        The pixels keep their layout, since the device transposes more quickly.
        """
        interleaved = images[0].strides[0] < images[0].strides[2]
        dtype = torch.uint8 if all(image.dtype == np.uint8 for image in images) else torch.float32
        pinned = torch.empty(_stored_shape(images, interleaved), dtype=dtype, pin_memory=True)
        for image, out in zip(images, pinned.numpy(), strict=True):
            out[...] = image.transpose(1, 2, 0) if interleaved else image
        with torch.cuda.stream(self._stream):
            # Torch's allocator gives the pinned memory to nobody else until this copy has ended.
            pixels = pinned.to(self._device, non_blocking=True)
        copied = self._stream.record_event()

        def batch() -> torch.Tensor:
            compute = torch.cuda.current_stream()
            compute.wait_event(copied)
            pixels.record_stream(compute)  # Or the next copy could overwrite them before they are read.
            planes = pixels.permute(0, 3, 1, 2) if interleaved else pixels
            planes = planes.flip(1) if self._bgr else planes
            floats = planes.to(torch.float32, memory_format=self._layout, copy=True)
            return floats.mul_(self._scale).add_(self._shift)

        return batch


def _normalisation(preprocessing: Preprocessing) -> tuple[slice, Array, Array]:
    """The channels' order, the scale and the shift. The model sees `image[channels] * scale + shift`."""
    channels = slice(None, None, -1 if preprocessing.bgr else 1)
    mean, std = (np.array(x, float)[channels, None, None] for x in (preprocessing.mean, preprocessing.std))
    return channels, (1 / (255 * std)).astype(np.float32), (-mean / std).astype(np.float32)


def _stored_shape(images: Sequence[Array], channels_last: bool) -> tuple[int, ...]:
    channels, height, width = images[0].shape
    return (len(images), height, width, channels) if channels_last else (len(images), channels, height, width)
