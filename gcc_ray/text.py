"""Text that comes from users, text that goes to their terminals, and digests of text."""

import json
from hashlib import sha256


def decode_text(data: bytes) -> str:
    """Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    return data.decode(json.detect_encoding(data))


def printable(text: str) -> str:
    """Spells out control characters, so that a name cannot forge a line or drive a terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def abridged(text: str) -> str:
    """A text for an error's message. A long one keeps both ends, since texts in one template begin alike."""
    return text if len(text) <= 70 else f"{text[:35]}...{text[-32:]}"


def digest(*parts: object) -> str:
    """A short digest of the parts' text."""
    return sha256(" ".join(map(str, parts)).encode(errors="replace")).hexdigest()[:12]
