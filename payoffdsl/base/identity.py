"""What tells one installation, or one input, from another."""

from __future__ import annotations

import hashlib


def version() -> str:
    from importlib import metadata

    return metadata.version("payoffdsl")


def digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode(errors="replace")).hexdigest()
