"""A small real network for tests of the service.

It names a picture's colour: class 16 r + 4 g + b, with each channel in four levels. So every answer
shows which picture it belongs to.
"""

import os
import time
from io import BytesIO
from itertools import product
from pathlib import Path

import numpy as np
from PIL import Image

LEVELS = np.array(list(product([32, 96, 160, 224], repeat=3)))
SIDE = 32
LAYERS = 16
# Colours that no class has, and on which the model misbehaves.
POISONS = {"raise": (255, 0, 0), "nan": (0, 255, 0), "exit": (0, 0, 255)}


def picture(index, size=(48, 40), seed=0):
    """A PNG of class `index`, or a poison. The seed makes distinct pictures of one class."""
    colour = np.array(POISONS[index] if isinstance(index, str) else LEVELS[index % len(LEVELS)])
    noise = 0 if isinstance(index, str) else np.random.default_rng(seed).integers(-6, 7, (*size[::-1], 3))
    file = BytesIO()
    Image.fromarray(np.broadcast_to(colour + noise, (*size[::-1], 3)).astype(np.uint8)).save(file, "PNG")
    return file.getvalue()


def model(seconds=0.02, flag=None):
    """It takes 5 ms and so many seconds an image's worth of pixels, in 16 layers. The file `flag` can make it raise."""
    import torch

    from gcc_ray import Classifier, Preprocessing

    class Pause(torch.nn.Module):
        def forward(self, until):
            time.sleep(max(until - time.monotonic(), 0))

    class Colours(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = torch.nn.ModuleList(Pause() for _ in range(LAYERS))

        def forward(self, batch):
            start, total = time.monotonic(), 0.005 + batch[:, 0].numel() / SIDE**2 * seconds
            for number, layer in enumerate(self.layers, 1):
                layer(start + total * number / len(self.layers))
            if flag and read_flag(flag) == "raise":
                raise RuntimeError("the device fell off the bus")
            means = batch.mean(dim=(2, 3)) * 255
            if ((means - torch.tensor(POISONS["raise"])).abs().amax(1) < 1).any():
                raise ValueError("too red")
            return -torch.cdist(means, torch.tensor(LEVELS).to(means)).square() / 500

    if read_flag("cannot-load"):
        raise OSError("the weights are on a disk that is gone")
    preprocessing = Preprocessing((SIDE, SIDE), SIDE, mean=(0, 0, 0), std=(1, 1, 1))
    return Classifier(Colours(), preprocessing, [f"colour {i}" for i in range(len(LEVELS))], any_size=True)


def shifted():
    """Its weights say by how many classes it moves each answer."""
    import torch

    made = model()
    made.module.register_buffer("shift", torch.zeros(()))
    made.module.register_forward_hook(lambda module, _, logits: logits.roll(int(module.shift), 1))
    return made


def quicker_in_half():
    """It takes a quarter of the time in half precision, in which the colour 63 overflows."""
    import torch

    made = model()

    def pause(_, inputs):
        time.sleep(0 if torch.is_autocast_enabled("cpu") else 0.075 * len(inputs[0]))

    def overflow(_, inputs, logits):
        white = (inputs[0].mean((2, 3)) > 0.8).all(1, keepdim=True)
        return logits.masked_fill(white, torch.inf) if torch.is_autocast_enabled("cpu") else logits

    made.module.register_forward_pre_hook(pause)
    made.module.register_forward_hook(overflow)
    return made


def mixing():
    """Each image gets the mean logits of its batch."""
    made = model()
    made.module.register_forward_hook(lambda _, __, logits: logits.mean(0).expand_as(logits))
    return made


def save_shift(path, shift):
    from safetensors.numpy import save_file

    save_file({"shift": np.array(shift, np.float32)}, path)


def slow_model():
    return model(0.5)


def moderate_model():
    return model(0.15)


def twin():
    return model(0.15, "twin")


def bare():
    import torch

    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.AdaptiveAvgPool2d(2), torch.nn.Flatten(), torch.nn.Linear(12, 7))


def transformer():
    """Its blocks take 50 µs a token, so that merging saves time on any machine."""
    import timm

    made = timm.create_model("vit_tiny_patch16_224", depth=6, embed_dim=48)
    for block in made.blocks:
        block.register_forward_pre_hook(lambda _, args: time.sleep(5e-5 * args[0].shape[:2].numel()))
    return made


def read_flag(name):
    """The text of a file in the folder that TEST_FAULTS names."""
    try:
        return Path(os.environ["TEST_FAULTS"], name).read_text()
    except (KeyError, FileNotFoundError):
        return None
