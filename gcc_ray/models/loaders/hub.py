"""Loads from the Hugging Face hub, or from its cache if the hub does not answer."""

import os
from contextlib import suppress
from pathlib import Path
from threading import Event, Thread

from gcc_ray.errors import ModelError

# Seconds for the hub to answer at all, before the model is refused.
PATIENCE = 30
# The same for a model that is in the cache, and so loads without the hub.
PATIENCE_IF_CACHED = 3


def reach(repo: str) -> tuple[str, ...]:
    """Has this process use only the cache if the hub is silent, and gives a note that says so.

    The libraries would try each of a model's files several times, for minutes in all.
    """
    from huggingface_hub import constants

    cached = _folder(repo).joinpath("snapshots").is_dir()
    if constants.HF_HUB_OFFLINE or _answers(repo, PATIENCE_IF_CACHED if cached else PATIENCE):
        return ()
    if not cached:
        raise ModelError(
            f"the hub at {constants.ENDPOINT} does not answer, and {repo} is not in this node's cache"
        )
    os.environ["HF_HUB_OFFLINE"], constants.HF_HUB_OFFLINE = "1", True
    return ("the hub does not answer, so it was loaded from the cache; HF_HUB_OFFLINE=1 saves asking",)


def cached_revision(repo: str) -> str | None:
    """The commit that the repository's main branch had when it was last downloaded."""
    with suppress(FileNotFoundError):  # It was not downloaded by its branch's name.
        return _folder(repo).joinpath("refs", "main").read_text().strip()
    return None


def _folder(repo: str) -> Path:
    from huggingface_hub import constants

    return Path(constants.HF_HUB_CACHE, f"models--{repo.replace('/', '--')}")


def _answers(repo: str, seconds: float) -> bool:
    """Whether the hub answers within so many seconds.

    It asks in a thread, since no timeout covers the lookup of a name.
    """
    from huggingface_hub import errors, get_hf_file_metadata, hf_hub_url

    done, statuses = Event(), []

    def ask() -> None:
        try:
            get_hf_file_metadata(hf_hub_url(repo, "config.json"), timeout=seconds)
            statuses.append(200)
        except errors.HfHubHTTPError as error:
            statuses.append(error.response.status_code)
        except ValueError:  # A bad name is for the loader to report.
            statuses.append(400)
        except Exception:  # Each HTTP library has its own errors for a hub that is out of reach.
            statuses.append(599)
        done.set()

    Thread(target=ask, daemon=True).start()
    return done.wait(seconds) and statuses[0] < 500
