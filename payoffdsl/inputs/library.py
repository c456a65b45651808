"""The bundled products, each with a sample market."""

from __future__ import annotations

from pathlib import Path

from payoffdsl.base.errors import did_you_mean, error
from payoffdsl.base.files import bundled

DEFAULT = "phoenix_memory"


def names() -> list[str]:
    return sorted(path.stem for path in bundled("products").glob("*.payoff"))


def paths(name: str) -> tuple[Path, Path]:
    """The product file and its market file."""
    wanted = name.removesuffix(".payoff").replace("-", "_").lower()
    if wanted not in names():
        hint = did_you_mean(wanted, names()) or "the bundled ones are: " + ", ".join(names())
        raise error(f"there is no bundled product `{name}`", hint=hint)
    return bundled("products") / f"{wanted}.payoff", bundled("products") / f"{wanted}.toml"
