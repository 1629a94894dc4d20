from hashlib import sha256


def digest(*parts: object) -> str:
    """A short digest of the parts' text."""
    return sha256(" ".join(map(str, parts)).encode(errors="replace")).hexdigest()[:12]
