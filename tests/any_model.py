"""The examples of docs/any-model.md, with weights whose answers are known."""

import re
import runpy
from io import BytesIO
from pathlib import Path

import torch
from PIL import ExifTags, Image

GUIDE = (Path(__file__).parent.parent / "docs/any-model.md").read_text()
EXAMPLES = dict(
    zip(("heads", "mask", "yolo"), re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL), strict=True)
)


class FindsRed(torch.nn.Module):
    """Gives the box around the red pixels twice as a car, and as a bicycle with a low score, if there are any."""

    def forward(self, batch):
        red, places = (batch[:, 0] - batch[:, 1] > 0.5).float(), torch.arange(640.0)
        across, down = red.amax(1), red.amax(2)
        (x0, x1), (y0, y1) = (
            (640 - (side * (640 - places)).amax(1), (side * (places + 1)).amax(1)) for side in (across, down)
        )
        box = torch.stack([(x0 + x1) / 2, (y0 + y1) / 2, x1 - x0, y1 - y0], 1)
        scores = torch.tensor([[0, 0, 0], [0, 0, 0.3], [0.9, 0.8, 0]]) * across.amax(1)[:, None, None]
        return torch.cat([box[:, :, None].expand(-1, -1, 3), scores], 1)


def save_examples(folder):
    for name, code in EXAMPLES.items():
        (folder / f"{name}.py").write_text(code.replace('"yolo.onnx"', repr(str(folder / "yolo.onnx"))))
    torch.manual_seed(0)
    for name in "heads", "mask":
        torch.save(
            runpy.run_path(str(folder / f"{name}.py"))["make"]().module.state_dict(), folder / f"{name}.pt"
        )
    export(FindsRed(), 640, folder / "yolo.onnx", ["output0"])


def export(module, side, path, names):
    axes = {name: {0: "batch"} for name in ("images", *names)}
    example = (torch.zeros(1, 3, side, side),)
    torch.onnx.export(
        module, example, path, input_names=["images"], output_names=names, dynamic_axes=axes, dynamo=False
    )


def red_box(size, box, turned=False):
    """A PNG with a red box, in upright pixels. It may be stored on its side, with EXIF to say so."""
    image, file, exif = Image.new("RGB", size, "navy"), BytesIO(), Image.Exif()
    image.paste("red", box)
    if turned:
        image, exif[ExifTags.Base.Orientation] = image.transpose(Image.Transpose.ROTATE_90), 6
    image.save(file, "PNG", exif=exif)
    return file.getvalue()
