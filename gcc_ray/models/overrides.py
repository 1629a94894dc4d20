"""The parts of a model's preprocessing that the user sets."""

from dataclasses import dataclass, replace

from gcc_ray.errors import ModelError
from gcc_ray.images.preprocessing import Preprocessing


@dataclass(frozen=True)
class Overrides:
    """The preprocessing flags. None leaves a part as the model has it.

    - `bgr`: the model takes blue first, and the mean and the std are in that order too.
    - `default`: a part that nothing states may be the usual one.
    """

    size: tuple[int, int] | None = None
    resize: int | tuple[int, int] | None = None
    interpolation: str | None = None
    mean: tuple[float, ...] | None = None
    std: tuple[float, ...] | None = None
    bgr: bool | None = None
    default: bool = False

    @property
    def flags(self) -> set[str]:
        """The flags of the parts that are set."""
        parts = {
            "--image-size": self.size,
            "--resize": self.resize,
            "--interpolation": self.interpolation,
            "--mean": self.mean,
            "--std": self.std,
        }
        return {flag for flag, value in parts.items() if value}

    def over(self, others: "Overrides") -> "Overrides":
        """Combines two sets of flags. Where both set a part, this one's counts."""
        return replace(others, **{name: value for name, value in vars(self).items() if value is not None})

    def apply(self, own: Preprocessing) -> Preprocessing:
        """The model's `own` preprocessing with these parts changed.

        A new size alone keeps the share of the image that the crop shows.
        """
        size, channels = self.size or own.size, len(own.mean)
        if self.resize:
            own = replace(own, size=size, resize=self.resize, fit="squash")
            if own.box[0] < size[0] or own.box[1] < size[1]:
                raise ModelError(
                    f"--resize is smaller than the model's input of {size[0]}x{size[1]}, so images would be "
                    "padded with black; raise it, or set --image-size too"
                )
        elif size != own.size:
            height, width = (new * box // old for new, box, old in zip(size, own.box, own.size, strict=True))
            if not isinstance(own.resize, int):
                own = replace(own, size=size, resize=(height, width))
            elif height == width:
                own = replace(own, size=size, resize=height)
            else:
                own = replace(own, size=size, resize=(height, width), fit="cover")
        order = -1 if self.bgr else 1
        mean, std = self.mean[::order] if self.mean else own.mean, self.std[::order] if self.std else own.std
        if max(len(mean), len(std)) > channels:
            raise ModelError("the model takes one channel, so --mean and --std take one value each")
        mean, std = (values * (channels // len(values)) for values in (mean, std))
        return replace(
            own,
            interpolation=self.interpolation or own.interpolation,
            mean=mean,
            std=std,
            bgr=self.bgr or own.bgr,
        )


def in_grey(preprocessing: Preprocessing) -> Preprocessing:
    return replace(preprocessing, mean=preprocessing.mean[:1], std=preprocessing.std[:1])
