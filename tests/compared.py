"""A `Model` with a comparison of its own. Its network sleeps as a GPU would, and for less in half precision."""

import time

import torch

from gcc_ray import Model, Preprocessing

EXACT_SECONDS, HALF_SECONDS = 0.1, 0.01


class Redness(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.red = torch.nn.Parameter(torch.tensor([[1.0, 0, 0]]))

    def forward(self, batch):
        red = torch.nn.functional.linear(batch.mean((2, 3)), self.red)
        time.sleep(len(batch) * (EXACT_SECONDS if red.dtype == torch.float32 else HALF_SECONDS))
        return {"red": red[:, 0]}


def red_pixels(outputs, image, parameters):
    return float(outputs["red"]) * image.size[0] * image.size[1]


def near(one, other):
    return abs(one - other) <= 0.05 * other


def make():
    preprocessing = Preprocessing((16, 16), (16, 16), mean=(0, 0, 0), std=(1, 1, 1))
    return Model(Redness(), preprocessing, red_pixels, compare=near)
