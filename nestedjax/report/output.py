"""Results leaving the program: strict JSON, and files that are written whole or not at all."""

import contextlib
import errno
import json
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from nestedjax.errors import InputError


def plain(value: Any) -> Any:
    """Return nested results as JSON's own types. JSON has no NaN or infinity, so those become None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    """Return JSON that any parser accepts."""
    return json.dumps(plain(value), indent=2, allow_nan=False)


def check_target(path: str | os.PathLike[str], inputs: Iterable[Any] = ()) -> Path:
    """Refuse a path that cannot be written or that is an input. Call it before long work.

    Args:
        path: The file to write.
        inputs: What was read. Anything but a path, or "-" for standard input, is ignored.
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if os.path.isdir(target):
        raise InputError(f"'{path}' is a folder. Give the name of a file to write.")
    if not os.path.isdir(target.parent):
        raise InputError(f"Cannot write '{path}': its folder does not exist. Create it, or choose another.")
    if not os.access(target.parent, os.W_OK) or (os.path.exists(target) and not os.access(target, os.W_OK)):
        raise InputError(f"Cannot write '{path}': permission denied. Choose another file.")
    if os.path.exists(target) and not os.path.isfile(target):
        raise InputError(f"'{path}' is not an ordinary file. Give the name of a file to write.")
    if any(_is_same_file(target, source) for source in inputs if isinstance(source, str | os.PathLike)):
        raise InputError(f"'{path}' is an input, and would be overwritten. Choose another name.")
    return target


def write_file(
    path: str | os.PathLike[str], content: str | bytes | Iterable[bytes], inputs: Iterable[Any] = ()
) -> None:
    """Write a file atomically, unless it is one of `inputs`. Text becomes UTF-8; pieces are streamed."""
    if isinstance(content, str):
        content = content.encode(errors="replace")
    target = check_target(path, inputs)
    draft = target.with_name(f".{os.urandom(6).hex()}.part")
    try:
        with open(draft, "xb") as stream:
            stream.writelines([content] if isinstance(content, bytes) else content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        if error.errno == errno.ENOSPC:  # The system's failure, and no fault of the input.
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise InputError(f"Cannot write '{path}': {error.strerror}. Choose another file.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _is_same_file(target: Path, source: str | os.PathLike[str]) -> bool:
    try:
        return os.path.samestat(target.stat(), os.stat(0 if source == "-" else os.path.expanduser(source)))
    except OSError:
        return False
