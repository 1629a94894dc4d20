"""The tokens that a service takes. Only their digests are kept."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from hashlib import sha256
from hmac import compare_digest
from typing import Any

from gcc_ray.config.file import NAME, read_yaml
from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError

FORMAT = "1"
EXAMPLE = "`tokens: {search-team: {token: SECRET, role: call}}`"


class Role(IntEnum):
    """What a token may do. Each role may use the routes of those before it."""

    MONITOR = 1  # Read the status and the metrics.
    CALL = 2
    RELOAD = 3


@dataclass(frozen=True)
class Token:
    name: str
    digest: bytes
    role: Role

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
    if not isinstance(entry, Mapping) or entry.keys() - {"token", "role"}:
        raise ConfigError(f"tokens.{name}: must have a `token`, and may have a `role`, as in {EXAMPLE}")
    secret, role = entry.get("token"), str(entry.get("role", "call")).upper()
    secret = secret.strip() if isinstance(secret, str) else ""
    if not re.fullmatch(r"[ -~]+", secret) or secret in ("~", "null"):
        raise ConfigError(f"tokens.{name}.token: must be printable ASCII, and not blank or null")
    if role not in Role.__members__:
        raise ConfigError(f"tokens.{name}.role: must be monitor, call or reload")
    return Token(name, _digest(secret), Role[role])
