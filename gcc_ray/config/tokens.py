"""The tokens that a service takes. Only their digests are kept."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from hashlib import sha256
from hmac import compare_digest
from typing import Any

from gcc_ray.config.file import NAME, read_yaml
from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError

FORMAT = "1"
# The bounds of a weight and of a rate.
LEAST = 0.001
MOST = 1_000_000
EXAMPLE = "`tokens: {search-team: {token: SECRET, role: call}}`"


class Role(IntEnum):
    """What a token may do. Each role may use the routes of those before it."""

    MONITOR = 1  # Read the status and the metrics.
    CALL = 2
    RELOAD = 3


@dataclass(frozen=True)
class Token:
    """A caller of the service.

    - `weight`: its share of the workers and the decoders while they are short, beside the other tokens' weights.
    - `rate`: the most images a second that it may send, if there is a limit.
    - `models`: the only models that it may use or see, if there is a limit.
    """

    name: str
    digest: bytes
    role: Role
    weight: float = 1
    rate: float | None = None
    models: frozenset[str] | None = None

    @property
    def operates(self) -> bool:
        """Whether it is for running the service, and so may see every caller's requests."""
        return self.role != Role.CALL


def tokens_of(settings: Settings) -> tuple[Token, ...]:
    """The tokens in the file for --tokens, and that of --token, which is named `default` and may do anything."""
    tokens = [Token("default", _digest(settings.secret), Role.RELOAD)] if settings.secret else []
    if settings.tokens:
        try:
            for token in _parsed(read_yaml(settings.tokens, secret=True)):
                for other in tokens:
                    if other.digest == token.digest or other.name == token.name:
                        raise ConfigError(f"{token.name} has the same name or token as {other.name}")
                tokens.append(token)
        except ConfigError as error:
            raise ConfigError(f"--tokens {settings.tokens}: {error}") from None
    return tuple(tokens)


def find_token(tokens: Sequence[Token], authorization: str | None) -> Token | None:
    """The token that an Authorization header bears. Digests have one length, so the time taken tells nothing."""
    scheme, _, secret = (authorization or "").partition(" ")
    digest = _digest(secret.strip())
    matches = [token for token in tokens if compare_digest(token.digest, digest)]
    return matches[0] if matches and scheme.lower() == "bearer" else None


def _digest(secret: str) -> bytes:
    return sha256(secret.encode(errors="replace")).digest()


def _parsed(document: Any) -> list[Token]:
    """The tokens in a parsed file. No error quotes a value, since any might be a token in the wrong place."""
    entries = document.get("tokens") if isinstance(document, Mapping) else None
    if not (entries and isinstance(entries, Mapping)):
        raise ConfigError(f"it must name at least one token, as in {EXAMPLE}")
    if document.keys() - {"version", "tokens"}:
        raise ConfigError("it may have only `version` and `tokens` at its top level; indent the names")
    if document.get("version", FORMAT) != FORMAT:
        raise ConfigError(f"version: this gcc-ray reads format {FORMAT} only")
    return [_token(at, name, entry) for at, (name, entry) in enumerate(entries.items(), 1)]


def _token(at: int, name: str, entry: Any) -> Token:
    if not NAME.fullmatch(name):
        raise ConfigError(f"the name of token {at} may have only letters, digits and ._-:/")
    entry = {"token": entry} if isinstance(entry, str) else entry
    if not isinstance(entry, Mapping) or entry.keys() - {"token", "role", "weight", "rate", "models"}:
        raise ConfigError(
            f"tokens.{name}: must have a `token`, and may have a `role`, `weight`, `rate` and `models`, as in {EXAMPLE}"
        )
    secret, role = entry.get("token"), str(entry.get("role", "call")).upper()
    secret = secret.strip() if isinstance(secret, str) else ""
    if not re.fullmatch(r"[ -~]+", secret) or secret in ("~", "null"):
        raise ConfigError(f"tokens.{name}.token: must be printable ASCII, and not blank or null")
    if role not in Role.__members__:
        raise ConfigError(f"tokens.{name}.role: must be monitor, call or reload")
    weight = _number(f"tokens.{name}.weight", entry.get("weight", "1"))
    rate = _number(f"tokens.{name}.rate", entry["rate"]) if "rate" in entry else None
    models = _models(f"tokens.{name}.models", entry["models"]) if "models" in entry else None
    return Token(name, _digest(secret), Role[role], weight, rate, models)


def _number(key: str, value: Any) -> float:
    with suppress(TypeError, ValueError):
        if LEAST <= float(value) <= MOST:
            return float(value)
    raise ConfigError(f"{key}: must be a number from {LEAST} to {MOST}, with no unit")


def _models(key: str, value: Any) -> frozenset[str]:
    """Takes a list, or names with commas between them."""
    names = value.split(",") if isinstance(value, str) else value
    if not (
        isinstance(names, list) and names and all(isinstance(name, str) and name.strip() for name in names)
    ):
        raise ConfigError(f"{key}: must name at least one model, as in [a, b]; leave it out to allow all")
    return frozenset(name.strip() for name in names)
