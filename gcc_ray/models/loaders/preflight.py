"""Finds the usual slips in naming a model and its files, in far less time than starting Ray and torch takes."""

import re
import sys
from contextlib import suppress
from difflib import get_close_matches
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

from gcc_ray.errors import ModelError
from gcc_ray.models.labels.files import check_text
from gcc_ray.models.spec import ModelSpec

REGISTERED = re.compile(r"^@register_model\b.*\n(?:@.*\n)*def (\w+)", re.MULTILINE)
# Seconds for the hub to say whether it has a model. If it does not, the workers find out.
HUB_TIMEOUT = 5


def check_files(source: ModelSpec) -> None:
    for flag, given in {"--labels": source.labels, "--weights": source.weights}.items():
        if isinstance(given, Path) and not (path := source.path(given)).exists():
            raise ModelError(f"cannot use {flag} {path}: there is no such file{_nearest_file(path)}")
    if isinstance(source.labels, Path):
        check_text(source.path(source.labels))


def check_name(source: ModelSpec, factories: bool = True) -> None:
    try:
        library, name = source.library()
        if library in ("timm", "torchvision") and ":" not in name:
            _check_architecture(library, name, pretrained=not source.weights)
        elif library == "hf" and not Path(name).is_dir():
            _check_hub(name)
        elif library == "factory" and factories:
            _check_module(name.partition(":")[0].partition(".")[0], source.folder)
    except ModelError as error:
        hint = _nearest_file(source.path(source.name)) if str(error).startswith("there is no /") else ""
        raise ModelError(f"cannot load the model {source.name!r}: {error}{hint}") from None


def _check_architecture(library: str, name: str, pretrained: bool) -> None:
    """Raises if a library has no such architecture.

    Importing the library takes seconds, so that is done only for a name that is not plainly in its source.
    """
    architecture, _, tag = name.partition(".")
    spec = find_spec(library)
    files = Path(spec.origin).parent.glob("models/*.py") if spec and spec.origin else ()
    for file in files:
        text = file.read_text("utf-8")
        if (
            architecture in text
            and architecture in REGISTERED.findall(text)
            and (not tag or f"'{name}'" in text)
        ):
            return
    if library == "timm":
        import timm

        names = [*timm.list_models(), *timm.list_pretrained()]
        known = timm.is_model(name) and (
            not (tag and pretrained) or name in names or architecture not in names
        )
    else:
        from torchvision import models

        names = models.list_models()
        if architecture in names:
            names += [
                f"{architecture}.{version}" for version in models.get_model_weights(architecture).__members__
            ]
        known = name in names
    if not known:
        raise ModelError(f"{library} has no such model, and it is no file or folder{_nearest(name, names)}")


def _check_hub(name: str) -> None:
    from huggingface_hub import constants, errors, get_hf_file_metadata, hf_hub_url

    cached = [folder.name[8:].replace("--", "/") for folder in Path(constants.HF_HUB_CACHE).glob("models--*")]
    if name in cached:
        return
    try:
        get_hf_file_metadata(hf_hub_url(name, "config.json"), timeout=HUB_TIMEOUT)
    except errors.GatedRepoError:
        raise ModelError("it is gated; accept its terms on the hub, and set HF_TOKEN") from None
    except (errors.RepositoryNotFoundError, errors.HFValidationError):
        raise ModelError(f"the hub has no such model that you may read{_nearest(name, cached)}") from None
    except errors.HfHubHTTPError as error:
        if error.response.status_code in (403, 404):
            with suppress(Exception):  # An adapter has no config.json.
                get_hf_file_metadata(hf_hub_url(name, "adapter_config.json"), timeout=HUB_TIMEOUT)
                return
            raise ModelError(f"the hub does not give it{_nearest(name, cached)}") from None
    except Exception:  # The hub is out of reach. The workers ask again, and report that.
        return


def _check_module(module: str, folder: Path) -> None:
    if module not in sys.modules and not (find_spec(module) or PathFinder.find_spec(module, [str(folder)])):
        raise ModelError(
            f"there is no module {module}{_nearest(module, [file.stem for file in folder.glob('*.py')])}"
        )


def _nearest_file(path: Path) -> str:
    with suppress(OSError):
        return _nearest(path.name, [file.name for file in path.parent.iterdir()])
    return ""


def _nearest(name: str, names: list[str]) -> str:
    near = get_close_matches(name, names, 1, 0.7)
    return f"; the nearest is {near[0]}" if near else ""
