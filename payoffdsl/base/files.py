"""The one place that reads and writes users' files."""

from __future__ import annotations

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from payoffdsl.base.errors import Source, did_you_mean, error
from payoffdsl.base.limits import Limit
from payoffdsl.base.text import decode, source_of

PathLike = str | os.PathLike[str]


def read_bytes(path: Path, limit: Limit) -> bytes:
    """A file that is past the limit is refused without being read whole."""
    try:
        with path.open("rb") as file:
            data = file.read(limit.most + 1)
    except FileNotFoundError:
        near = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []
        raise error(f"there is no file {path}", hint=did_you_mean(path.name, near)) from None
    except (OSError, ValueError) as cause:
        raise error(f"cannot read {path}: {getattr(cause, 'strerror', cause)}") from None
    if len(data) > limit.most:
        raise limit.exceeded(subject=str(path))
    return data


def read_source(path: Path, limit: Limit) -> Source:
    return source_of(decode(read_bytes(path, limit), str(path)), str(path), limit)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that becomes `path` when the block ends well, so no file is half written."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    try:
        yield scratch
        scratch.replace(path)
    except OSError as cause:
        raise error(f"cannot write {path}: {cause.strerror or cause}") from None
    finally:
        if os.path.lexists(scratch):
            scratch.unlink()


def check_writable(path: Path) -> None:
    """Finds out by trying, since permissions do not tell of a read-only disk or a network share."""
    if path.is_dir() or not path.parent.is_dir():
        raise error(f"cannot write {path}: it is a folder, or its folder does not exist")
    try:
        with tempfile.TemporaryFile(dir=path.parent) as trial:
            trial.write(b"0")
            trial.flush()
        if path.exists():  # Windows refuses this while a spreadsheet has the file open
            path.open("ab").close()
    except OSError as cause:
        raise error(f"cannot write {path}: {cause.strerror or cause}") from None


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def bundled(folder: str) -> Path:
    """`grammars` or `products`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / folder if (package / folder).is_dir() else package.parent / folder


def cache_folder() -> Path | None:
    """The user's folder for what is slow to make and safe to delete. None if it is read-only."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "payoffdsl"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
