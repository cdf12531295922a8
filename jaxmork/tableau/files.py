"""Saving and loading methods. `files_format` says what the bytes mean."""

import errno
import os
import shutil
import uuid
from pathlib import Path

from .arrays import is_traced
from .files_format import MAX_BYTES, decode, encode
from .infinite import InfiniteMethod
from .method import Method


def save(method: Method, path: str | os.PathLike[str]) -> None:
    """Write a method to a JSON file, from which `load` restores it bit for bit.

    The file is replaced in one move, so a save that fails leaves the old one as it was.

    Args:
        method: A `Method` whose values are known, so not one traced by `jit`, `grad` or `vmap`.
        path: The file to write. Its folder must exist.

    Raises:
        TypeError: If `method` is not a `Method`, or is traced.
        ValueError: If `load` could not read it back, for example because a weight is NaN.
        OSError: If the file cannot be written.
    """
    if isinstance(method, InfiniteMethod):
        raise TypeError(
            "An InfiniteMethod has a rule for its weights, and a file holds only numbers. "
            "Save method.truncate(n), with n the highest order that you will solve."
        )
    if not isinstance(method, Method):
        raise TypeError(f"save(method, path) needs a Method first, but got {type(method).__name__}.")
    if is_traced(method):
        raise TypeError("Cannot save a traced method. Return it from jit, grad or vmap, and save it there.")
    try:
        data = encode(method)
        decode(data)
    except ValueError as error:
        raise ValueError(f"Cannot save the method to {os.fspath(path)}: {error}") from None
    try:
        # The real path, so that a symbolic link is written through, not replaced.
        _replace(Path(os.path.realpath(path)), data)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def load(path: str | os.PathLike[str]) -> Method:
    """Read a method from a JSON file, written by `save` or by hand. No code in the file is run.

    Args:
        path: The file, in UTF-8, UTF-16 or UTF-32. Weights may be fractions in quotes, such as `"1/6"`.

    Raises:
        ValueError: If the file is damaged, oversized, or from a newer jaxmork. The message says which.
        OSError: If the file cannot be read.
    """
    with Path(path).open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        return decode(data)
    except ValueError as error:
        raise ValueError(f"Cannot load a method from {os.fspath(path)}: {error}") from None


def _replace(target: Path, data: bytes) -> None:
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "The path exists and is not a regular file")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
