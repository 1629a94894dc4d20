"""Text that comes from users, text that goes to their terminals, and digests of text."""

import json
import re
from hashlib import sha256

# Control characters, other ends of lines, the marks that reverse the order of letters, and bytes that are no UTF-8.
CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def decode_text(data: bytes) -> str:
    """Decodes UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    return data.decode(json.detect_encoding(data))


def check_template(template: str) -> str:
    """Checks a template for zero-shot labels.

    It is never given to `str.format`, in which a caller could reach attributes.
    """
    if template.count("{}") != 1 or re.search(r"[{}]", template.replace("{}", "")):
        raise ValueError("must hold {} once, and no other brace, as in 'a photo of {}'")
    return template


def printable(text: str) -> str:
    """Spells out control characters, so that a name cannot forge a line or drive a terminal."""
    return CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def abridged(text: str) -> str:
    """Shortens a text for an error's message. It keeps both ends, since texts in one template begin alike."""
    return text if len(text) <= 70 else f"{text[:35]}...{text[-32:]}"


def digest(*parts: object) -> str:
    """A short digest of the parts' text."""
    return sha256(" ".join(map(str, parts)).encode(errors="replace")).hexdigest()[:12]
