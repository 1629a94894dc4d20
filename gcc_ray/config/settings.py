"""Every setting. Each is a flag, an environment variable and an argument of the Serve application."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveInt, SecretStr, ValidationError, ValidationInfo, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from gcc_ray.errors import ConfigError
from gcc_ray.text import check_template

Side = Annotated[int, Field(ge=1, le=8192)]


def _setting(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="GCC_RAY_",
        env_ignore_empty=True,
        extra="forbid",
        protected_namespaces=(),
        coerce_numbers_to_str=True,
        allow_inf_nan=False,
        frozen=True,
    )

    model: str = _setting(
        "resnet18.a1_in1k",
        "A timm name, torchvision:NAME, a Hugging Face owner/name, a folder, an exported file, or module:factory.",
    )
    weights: Path | None = _setting(None, "A checkpoint or safetensors file, in place of the download.")
    weights_key: str | None = _setting(None, "Where the weights are in a checkpoint that holds several.")
    model_kwargs: Annotated[tuple[str, ...], NoDecode] = _setting(
        (), "Options of a timm or torchvision architecture, such as global_pool=max, with spaces between."
    )
    model_output: str | None = _setting(
        None, "Which of several outputs to serve, by its name or its position from 0."
    )
    labels: Annotated[Path | tuple[str, ...] | None, NoDecode] = _setting(
        None,
        "A file of the classes' names: lines of text, CSV, JSON or YAML. A configuration may list them in place.",
    )
    template: str = _setting(
        "This is a photo of {}.", "The sentence in whose {} a zero-shot model gets each label."
    )
    vectors: bool = _setting(
        False, "Serve vectors, not classes: an export's output, or a classifier's features."
    )
    activation: Literal["auto", "softmax", "sigmoid", "none"] = _setting(
        "auto", "What turns the model's outputs into scores."
    )
    default_preprocessing: bool = _setting(
        False,
        "Where the model's files state no preprocessing, take its architecture's own, or else ImageNet's.",
    )
    image_size: Annotated[tuple[Side, Side] | None, NoDecode] = _setting(
        None, "The model's input, such as 160 or 160x120, height first."
    )
    resize: Annotated[Side | tuple[Side, Side] | None, NoDecode] = _setting(
        None, "The shorter side before the crop, such as 180, or the size to squash to, such as 180x140."
    )
    interpolation: Literal["nearest", "box", "bilinear", "hamming", "bicubic", "lanczos"] | None = _setting(
        None, "The filter for resizing, such as bilinear or bicubic."
    )
    mean: Annotated[tuple[float, ...] | None, NoDecode] = _setting(
        None, "Subtracted from each channel, on the scale from 0 to 1: 0.5,0.5,0.5, or one value for all."
    )
    std: Annotated[tuple[float, ...] | None, NoDecode] = _setting(
        None, "What each channel is then divided by, in the same form. A fraction such as 1/255 works."
    )
    bgr: bool = _setting(False, "The model takes blue first. --mean and --std are then in that order too.")
    ignore_colour_profiles: bool = _setting(
        False, "Take a file's stored values as they are, as timm's and Hugging Face's pipelines do."
    )
    bit_depth: int | None = _setting(
        None, "The bits in use, such as 12, in files of over 8 bits that do not say.", ge=8, le=32
    )
    precision: Literal["float32", "tf32", "float16", "bfloat16"] = _setting(
        "float32", "The model's number type. The others change its answers slightly, and tf32 is for GPUs."
    )
    runtime: Literal["torch", "compile", "onnx", "cuda-graphs"] = _setting(
        "torch", "What runs a PyTorch model. The others convert it once, and check its answers."
    )
    fast_jpeg: bool = _setting(
        False,
        "Decode large JPEGs at reduced size, and convert colours last. It changes answers slightly.",
    )

    code: Literal["mosaic", "gcc", "bacc", "replication", "uncoded"] = _setting(
        "mosaic",
        "How answers are recovered. mosaic uses cheaper reads, replication reads twice, and uncoded only retries. "
        "The rest are for research.",
    )
    layout: Literal["auto", "thumbnails", "strips", "squeezed"] = _setting(
        "auto",
        "How the mosaic code shrinks images. auto is thumbnails, or strips for a model of fixed size, "
        "and also merges a transformer's tokens.",
    )
    batch_size: int = _setting(8, "K: the most images that are coded together.", ge=1, le=256)
    redundancy: float = _setting(
        1.5, "The most work for each image, with its spare copies, in runs of the model.", ge=1, le=16
    )
    lambda_enc: float = _setting(0.0, "The gcc code's smoothing when encoding.", ge=0)
    lambda_dec: float = _setting(0.0, "The gcc code's smoothing when decoding.", ge=0)
    plan: Path | None = _setting(None, "A plan from `gcc-ray tune`, in place of the code's settings.")
    twin: str | None = _setting(
        None,
        "A cheaper model with the same input and classes, for recovered answers. It is named as --model is.",
    )

    deadline_ms: float | None = _setting(
        None,
        "The time allowed for an answer. To meet it, images may be read more cheaply.",
        ge=0,
    )
    hedge_budget: float = _setting(
        0.1, "The share of extra work that may go to early second tries of late images.", ge=0, le=1
    )
    min_agreement: float = _setting(
        0.0,
        "A recovered answer that is less likely than this to match the full model is not given.",
        ge=0,
        le=1,
    )
    isolate: bool = _setting(False, "Code each request alone, so that no callers' pixels are mixed.")
    timeout_s: float = _setting(30.0, "From a request's arrival until unanswered images get an error.", gt=0)
    stall_s: float = _setting(
        15.0, "A worker that is silent for so long, or for 20 of its usual calls, is replaced.", gt=0
    )

    workers: PositiveInt | Literal["auto"] = _setting(
        "auto",
        "Copies of the model. auto follows the cluster's GPUs or CPUs, and is 4 on an embedded Ray without GPUs.",
    )
    max_workers: PositiveInt | None = _setting(
        None, "The pool grows with the load up to this many, and shrinks back to --workers, or to 1."
    )
    scale_down_s: float = _setting(300.0, "How long the load must stay low before the pool shrinks.", gt=0)
    gpus_per_worker: float | None = _setting(
        None, "May be a fraction. Unset, 1 if the cluster has GPUs.", ge=0
    )
    cpus_per_worker: float | None = _setting(None, "Unset, workers share the cluster's CPUs evenly.", gt=0)
    worker_batch: int = _setting(32, "The most images in one call to a worker.", ge=1)
    transport: Literal["auto", "ray"] = _setting(
        "auto",
        "How calls reach workers. auto uses a socket and shared memory within a node, and Ray between nodes.",
    )
    coordinators: PositiveInt | Literal["auto"] = _setting(
        "auto",
        "How many HTTP processes command workers, each with its own queue. "
        "auto gives each about 3 workers on GPUs, or 8 on CPUs.",
    )
    replicas: PositiveInt | Literal["auto"] = _setting(
        "auto",
        "HTTP processes on Ray's head node, with one on every other node. auto follows each node's workers.",
    )

    max_queue: int = _setting(512, "With this many images ahead of it, a request gets a 429.", ge=1)
    max_body_mib: float = _setting(64, "The largest request body, in MiB.", gt=0)
    max_images: int = _setting(256, "The most images in one request.", ge=1)
    max_labels: int = _setting(1000, "The most labels or texts in one request.", ge=1, le=10_000)
    max_megapixels: float = _setting(256, "The largest image.", gt=0)

    config: Path | None = _setting(None, "A YAML file of settings, whose `models` are served side by side.")
    name: str | None = _setting(None, "What callers call the model. Unset, it is --model.")
    default_model: str | None = _setting(
        None, "Of several models, the one for requests that name none. Unset, it is the first at the start."
    )
    host: str = _setting("127.0.0.1", "The address to listen on.")
    port: int = _setting(8000, "The port to listen on; 0 takes a free one.", ge=0, le=65535)
    grpc_port: int | None = _setting(
        None, "A port for the Open Inference Protocol over gRPC.", ge=1, le=65535
    )
    address: str | None = _setting(None, "A Ray cluster to join, such as auto. Unset, Ray is embedded.")
    token: Annotated[SecretStr | None, Field(exclude=True)] = _setting(
        None,
        "The bearer token that callers must send. Prefer the variable: a flag shows in the process list.",
    )
    tokens: Path | None = _setting(None, "A YAML file of named tokens, which a reload reads again.")
    allow_anonymous: bool = _setting(
        False, "Serve with no token on an address other than loopback, to anyone who can reach it."
    )
    cors_origins: Annotated[tuple[str, ...], NoDecode] = _setting(
        (), "The web pages that may call the service, such as http://localhost:3000, with commas between."
    )
    log_format: Literal["text", "json"] = _setting("text", "The form of the log's lines.")

    @field_validator("image_size", "resize", mode="before")
    @classmethod
    def _sides(cls, given: Any, info: ValidationInfo) -> Any:
        if given is None:
            return None
        sides = re.fullmatch(r"[\[( ]*(\d+)(?: *[xX\u00d7, ] *(\d+))?[]) ]*", str(given).replace("'", ""))
        if not sides:
            raise ValueError("must be a number of pixels, such as 160, or height x width, such as 160x120")
        return sides[1] if info.field_name == "resize" and not sides[2] else (sides[1], sides[2] or sides[1])

    @field_validator("mean", "std", mode="before")
    @classmethod
    def _channels(cls, given: Any, info: ValidationInfo) -> Any:
        if given is None:
            return None
        parts = re.findall(r"[^][(),;'\s]+", str(given))
        number = r"(-?\d*\.?\d+(e-?\d+)?|\d+\.)"
        if len(parts) not in (1, 3) or not all(
            re.fullmatch(rf"{number}(/(?=.*[1-9])\d+\.?\d*)?", p) for p in parts
        ):
            raise ValueError("must be one number or three, with points for decimals, such as 0.5,0.5,0.5")
        values = tuple(
            float(top) / float(bottom or 1) for top, _, bottom in (p.partition("/") for p in parts)
        )
        if max(map(abs, values)) > (1 if info.field_name == "mean" else 10):
            raise ValueError(
                "is on the scale from 0 to 1; divide --mean and --std by 255, as in 123.68/255 and 1/255"
            )
        if info.field_name == "std" and min(values) <= 0:
            raise ValueError("must be above 0")
        return values

    @field_validator("model_kwargs", mode="before")
    @classmethod
    def _options(cls, given: Any) -> list[str]:
        given = [f"{key}={value}" for key, value in given.items()] if isinstance(given, dict) else given
        options = given.split() if isinstance(given, str) else list(map(str, given or ()))
        if not all(re.fullmatch(r"[A-Za-z_]\w*=[^=]+", option) for option in options):
            raise ValueError("must be NAME=VALUE, with spaces between several, such as global_pool=max")
        return options

    @field_validator("labels", mode="before")
    @classmethod
    def _names(cls, given: Any) -> Any:
        if given is None:
            return None
        if given and isinstance(given, str | Path):
            return Path(given)
        names = given if isinstance(given, list | tuple) else ()
        if not (names and all(type(name) in (str, int) and str(name).strip() for name in names)):
            raise ValueError(
                "must be a file, or a list of names such as [cat, dog]; put a name with : in quotes"
            )
        return tuple(str(name).strip() for name in names)

    _template = field_validator("template")(check_template)

    @field_validator("max_workers")
    @classmethod
    def _above_the_least(cls, most: int | None, info: ValidationInfo) -> int | None:
        if most and (least := info.data.get("workers", "auto")) != "auto" and most < least:
            raise ValueError(f"must be at least --workers, which is {least}")
        return most

    @field_validator("gpus_per_worker", "cpus_per_worker")
    @classmethod
    def _as_ray_allows(cls, amount: float | None) -> float | None:
        if amount and (amount < 0.001 or (amount > 1 and amount % 1)):
            raise ValueError("must be a fraction from 0.001 to 1, or a whole number")
        return amount

    @field_validator("cors_origins", mode="before")
    @classmethod
    def _origins(cls, given: Any) -> list[str]:
        """Spells origins as browsers send them: in lower case, and with no slash and no default port."""
        text = ",".join(map(str, given)) if isinstance(given, list | tuple) else str(given or "")
        origins = [part.rstrip("/") for part in re.findall(r"[^\s,]+", text.lower())]
        for origin in origins:
            if not re.fullmatch(r"\*|[a-z][a-z\d+.-]*://([a-z\d._-]+|\[[a-f\d:]+\])(:\d+)?", origin):
                raise ValueError(
                    f"{origin!r} must be * or a scheme and a host, such as http://localhost:3000"
                )
        return [re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", origin) for origin in origins]

    @field_validator("token")
    @classmethod
    def _fits_a_header(cls, token: SecretStr | None) -> SecretStr | None:
        if token is None:
            return None
        text = token.get_secret_value().strip()
        if not (text and text.isascii() and text.isprintable()):
            raise ValueError("must be printable ASCII, and not blank")
        return SecretStr(text)

    @property
    def secret(self) -> str | None:
        return self.token.get_secret_value() if self.token else None

    @property
    def served_name(self) -> str:
        return self.name or self.model

    @classmethod
    def of(cls, **given: Any) -> Self:
        """Makes the settings from `given` and the environment. Raises `ConfigError` with one line on what is wrong."""
        return cls.named(lambda name: f"--{name.replace('_', '-')} (GCC_RAY_{name.upper()})", **given)

    @classmethod
    def named(cls, spelling: Callable[[str], str], /, **given: Any) -> Self:
        """Does what `of` does, and has `spelling` say how an error spells a setting's name."""
        try:
            return cls(**given)
        except ValidationError as error:
            name = str(error.errors()[0]["loc"][0])
            problems = [problem["msg"] for problem in error.errors() if str(problem["loc"][0]) == name]
            problem = (
                " or ".join(problems).replace(" or Input should be", " or").removeprefix("Value error, ")
            )
            raise ConfigError(f"{spelling(name)}: {problem}") from None
