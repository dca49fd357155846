"""The folder of compiled programs. An entry is code, so only the user's own is ever read.

Nothing here raises an error of the file system: an entry that cannot be read or written costs a compilation.
This module imports no JAX.
"""

import hashlib
import os
import re
import stat
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

from nestedjax.errors import NestedjaxWarning

VARIABLE = "NESTEDJAX_CACHE"
MOST_BYTES = 500 * 10**6
_FORMAT = b"nestedjax-program 1\n"
# The folder may be one that the user keeps other files in. Only these are ours.
_ENTRY = re.compile(r"[0-9a-f]{64}\.program(\.\w+\.part)?")
_ABANDONED = 3600  # Seconds after which no process is still writing a part.


def location() -> Path | None:
    """Return the folder, which need not exist. There is none if the cache is off, or the user has no home."""
    chosen = os.environ.get(VARIABLE, "")
    if chosen.lower() == "off":
        return None
    try:
        if chosen:
            return Path(chosen).expanduser()
        base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
        if os.path.isabs(base):
            return Path(base, "nestedjax")
        return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "nestedjax"
    except RuntimeError:
        return None


def objection(folder: Path) -> str | None:
    """Say why the programs in a folder cannot be trusted, if that is so."""
    with suppress(OSError):
        if not _is_private(folder.stat()):
            return (
                f"The cache of compiled programs in '{folder}' is ignored, because other users can write "
                f"there. Make the folder yours alone (chmod 700), or name another in {VARIABLE}."
            )
    return None


def usable_folder() -> Path | None:
    """Return the folder, unless the cache is off or unsafe."""
    folder = location()
    if folder is not None and (reason := objection(folder)):
        _warn_once(reason)
        return None
    return folder


def read(key: str) -> bytes | None:
    """Return what is stored under a key, unless it is missing, damaged or open to others."""
    if (folder := usable_folder()) is None:
        return None
    path = folder / f"{key}.program"
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):  # The folder may have been swapped since its check.
                return None
            header, content = file.read(len(_header(key, b""))), file.read()
    except OSError:
        return None
    if header != _header(key, content):
        return None
    with suppress(OSError):
        os.utime(path)  # Its time is that of its last use.
    return content


def write(key: str, content: bytes) -> None:
    """Store an entry atomically, and drop those that were used longest ago if the folder is too large."""
    if (folder := usable_folder()) is None:
        return
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, part = tempfile.mkstemp(".part", f"{key}.program.", folder)
        try:
            with open(descriptor, "wb") as file:
                file.writelines([_header(key, content), content])
            os.replace(part, folder / f"{key}.program")
        finally:
            Path(part).unlink(missing_ok=True)
        _trim(folder)


def drop(key: str) -> None:
    """Remove an entry."""
    if (folder := usable_folder()) is not None:
        with suppress(OSError):
            (folder / f"{key}.program").unlink()


def entries(folder: Path) -> dict[Path, os.stat_result]:
    """List our files in a folder, from the last used to the first."""
    found = {}
    with suppress(OSError):
        for name in filter(_ENTRY.fullmatch, os.listdir(folder)):
            with suppress(OSError):  # Another process may have dropped it.
                found[folder / name] = (folder / name).lstat()
    return dict(sorted(found.items(), key=lambda entry: -entry[1].st_mtime))


def _trim(folder: Path) -> None:
    total = 0
    for path, status in entries(folder).items():
        total += status.st_size
        if total > MOST_BYTES or (path.suffix == ".part" and status.st_mtime < time.time() - _ABANDONED):
            path.unlink(missing_ok=True)


def _header(key: str, content: bytes) -> bytes:
    checksum = hashlib.sha256(key.encode())
    checksum.update(content)
    return _FORMAT + checksum.digest()


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # Its permissions are not in the mode. A user's own folders are private.
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache
def _warn_once(message: str) -> None:
    warnings.warn(message, NestedjaxWarning, stacklevel=2)
