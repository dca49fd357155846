"""The key of a stored program: a hash of all that its machine code depends on."""

import dataclasses
import hashlib
import os
import platform
import re
import sys
from contextlib import suppress
from enum import Enum
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from nestedjax.runtime.chunks import usable_cores

_PACKAGE = Path(__file__).parent.parent
_PLAIN = (type(None), bool, int, float, str, bytes, range, slice)
# Settings of JAX that change no program.
_IRRELEVANT = re.compile("cache|_log_|_logging_|traceback|num_cpu_devices|platforms$|preemption")


class _ForeignError(Exception):
    """A program depends on something that no key can pin down, such as a user's function."""


def key_of(*parts: Any) -> str | None:
    """Hash the description of a program, and of this process. Give None if it cannot be described."""
    try:
        described = _described(parts)
    except _ForeignError:
        return None
    process = (_installation(), settings(), os.environ.get("XLA_FLAGS"), usable_cores(), _devices())
    return hashlib.sha256(repr((described, process)).encode()).hexdigest()


def settings() -> dict[str, Any]:
    """Return JAX's settings in this thread."""
    return {name: value for name, value in sorted(jax.config.values.items()) if not _IRRELEVANT.search(name)}


def is_source_unchanged() -> bool:
    """Tell whether the files are as at import. If not, this process may run a mixture that has no key."""
    return _sources() == _SOURCES


def is_ours(module: str | None) -> bool:
    """Tell whether a module is part of the source that keys are made of."""
    return (module or "").partition(".")[0] == "nestedjax"


def _described(value: Any) -> Any:
    if type(value) in _PLAIN or isinstance(value, np.generic | np.dtype | Enum):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described(value.node_data()), [_described(child) for child in value.children()]
    if isinstance(value, tuple | list):
        return _named(type(value)), [_described(item) for item in value]
    if isinstance(value, dict):
        return _named(type(value)), [_described(item) for item in value.items()]
    if isinstance(value, jax.sharding.Mesh):
        return repr(value), repr(value.devices.tolist())
    if isinstance(value, jax.sharding.Sharding):
        return repr(value), _described(getattr(value, "mesh", None))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _named(type(value)), [
            _described(getattr(value, own.name)) for own in dataclasses.fields(value)
        ]
    return _named(value)


def _named(value: Any) -> str:
    """Name a class or a function, if the name says what it does."""
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__qualname__", "")
    is_pinned = is_ours(module) or module.partition(".")[0] in ("builtins", "jax")
    if value is type(None) or (is_pinned and getattr(sys.modules.get(module), name, None) is value):
        return f"{module}.{name}"
    raise _ForeignError


def _sources() -> dict[Path, tuple[int, int]]:
    try:
        statuses = {path: path.stat() for path in sorted(_PACKAGE.rglob("*.py"))}
    except OSError:
        return {}
    return {path: (status.st_mtime_ns, status.st_size) for path, status in statuses.items()}


def _source_hash() -> str | None:
    source = hashlib.sha256()
    try:
        for path in _SOURCES:
            source.update(f"{path.relative_to(_PACKAGE)}\0".encode() + path.read_bytes() + b"\0")
    except OSError:
        return None
    return source.hexdigest() if _SOURCES else None


@cache
def _installation() -> tuple[Any, ...]:
    versions = [sys.version, jax.__version__, jaxlib.__version__, np.__version__]
    for name in ("scipy", "optax"):  # Both lend code or constants to programs, and are slow to import.
        with suppress(metadata.PackageNotFoundError):
            versions.append(metadata.version(name))
    return SOURCE, versions, sys.platform, platform.machine(), _processor()


def _processor() -> list[str]:
    """Describe the processor's model and features, or name the machine where the system does not tell."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        first = iter(lambda: lines.readline().strip(), "")
        told = re.compile(
            r"flags|features|isa|model|cpu (family|part|implementer)|vendor|cpu\s*:", re.IGNORECASE
        )
        if described := list(filter(told.match, first)):
            return described
    return [platform.node(), platform.processor()]


def _devices() -> tuple[Any, ...]:
    device = jax.local_devices()[0]
    kind = (device.platform, device.device_kind, getattr(device, "compute_capability", None))
    return *kind, device.id, device.client.platform_version, jax.process_count()


_SOURCES = _sources()
SOURCE = _source_hash()  # None where the package has no source files, as in a frozen application.
