"""Every setting. Each is a flag, an environment variable and an argument of the Serve application."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveInt, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from gcc_ray.errors import ConfigError


def _setting(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="GCC_RAY_", env_ignore_empty=True, extra="forbid", allow_inf_nan=False, frozen=True
    )

    model: str = _setting(
        "resnet18.a1_in1k", "A timm name, torchvision:NAME, a Hugging Face owner/name, or module:factory."
    )
    weights: Path | None = _setting(None, "A safetensors file or state dict, in place of the download.")
    labels: Path | None = _setting(None, "A text file with one class name on each line.")
    precision: Literal["float32", "float16", "bfloat16"] = _setting(
        "float32", "The model's number type. Half precision changes its answers slightly."
    )
    fast_jpeg: bool = _setting(False, "Decode large JPEGs at reduced size. It changes answers slightly.")

    code: Literal["mosaic", "gcc", "bacc", "replication", "uncoded"] = _setting("mosaic", "The code.")
    layout: Literal["auto", "thumbnails", "strips", "squeezed"] = _setting(
        "auto", "The mosaic code's spares. auto takes thumbnails if the model does, and otherwise strips."
    )
    batch_size: int = _setting(8, "K: the most images in one codeword.", ge=1, le=256)
    redundancy: float = _setting(1.5, "N / K: shards for each image.", ge=1, le=16)
    lambda_enc: float = _setting(0.0, "The gcc code's smoothing when encoding.", ge=0)
    lambda_dec: float = _setting(0.0, "The gcc code's smoothing when decoding.", ge=0)
    plan: Path | None = _setting(None, "A plan from `gcc-ray tune`, in place of the code's settings.")

    deadline_ms: float | None = _setting(
        None,
        "From a request's arrival until its answer; reads shrink to meet it. Unset, it follows service times.",
        ge=0,
    )
    hedge_budget: float = _setting(0.1, "The share of evaluations that may repeat a late image.", ge=0, le=1)
    min_agreement: float = _setting(
        0.0, "A less certain recovered answer waits for the exact one.", ge=0, le=1
    )
    isolate: bool = _setting(False, "Code each request alone, so that no callers' pixels are mixed.")
    timeout_s: float = _setting(30.0, "From a request's arrival until unanswered images get an error.", gt=0)
    stall_s: float = _setting(15.0, "The least silence after which a worker is replaced.", gt=0)

    workers: PositiveInt | Literal["auto"] = _setting(
        "auto",
        "Model replicas. auto follows the cluster's GPUs or CPUs, and is 4 on an embedded Ray without GPUs.",
    )
    gpus_per_worker: float | None = _setting(
        None, "May be a fraction. Unset, 1 if the cluster has GPUs.", ge=0
    )
    cpus_per_worker: float | None = _setting(None, "Unset, workers share the cluster's CPUs evenly.", gt=0)
    worker_batch: int = _setting(8, "The most shards in one call to a worker. Raise it for GPUs.", ge=1)
    coordinators: int = _setting(1, "Coordinators, each with its own share of the workers.", ge=1)
    replicas: int = _setting(1, "Serve replicas, which read requests and decode images.", ge=1)

    max_queue: int = _setting(512, "With this many images ahead of it, a request gets a 429.", ge=1)
    max_body_mib: float = _setting(64, "The largest request body, in MiB.", gt=0)
    max_images: int = _setting(256, "The most images in one request.", ge=1)
    max_megapixels: float = _setting(256, "The largest image.", gt=0)

    host: str = _setting("127.0.0.1", "The address to listen on.")
    port: int = _setting(8000, "The port to listen on; 0 takes a free one.", ge=0, le=65535)
    address: str | None = _setting(None, "A Ray cluster to join, such as auto. Unset, Ray is embedded.")
    token: Annotated[SecretStr | None, Field(exclude=True)] = _setting(
        None,
        "The bearer token that callers must send. Prefer the variable: a flag shows in the process list.",
    )
    log_format: Literal["text", "json"] = _setting("text", "The form of the log's lines.")

    @field_validator("gpus_per_worker", "cpus_per_worker")
    @classmethod
    def _as_ray_allows(cls, amount: float | None) -> float | None:
        if amount and (amount < 0.001 or (amount > 1 and amount % 1)):
            raise ValueError("must be a fraction from 0.001 to 1, or a whole number")
        return amount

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

    @classmethod
    def of(cls, **given: Any) -> Self:
        """The settings from `given` and the environment, or one line on what is wrong with them."""
        try:
            return cls(**given)
        except ValidationError as error:
            name = str(error.errors()[0]["loc"][0])
            problems = [problem["msg"] for problem in error.errors() if str(problem["loc"][0]) == name]
            problem = (
                " or ".join(problems).replace(" or Input should be", " or").removeprefix("Value error, ")
            )
            raise ConfigError(f"--{name.replace('_', '-')} (GCC_RAY_{name.upper()}): {problem}") from None
