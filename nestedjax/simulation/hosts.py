"""What the processes of a `jax.distributed` run tell each other. With one process, nothing is sent."""

from collections.abc import Callable

import jax
import numpy as np

from nestedjax.errors import InputError
from nestedjax.simulation.measures import Tally


def is_leader() -> bool:
    """Tell whether this process is the one that writes files."""
    return jax.process_index() == 0


def gather(values: np.ndarray) -> np.ndarray:
    """Stack an array from each process, bit for bit."""
    if jax.process_count() == 1:
        return values[None]
    from jax.experimental.multihost_utils import process_allgather

    try:  # As bytes, float64 survives any setting and any device.
        return np.ascontiguousarray(process_allgather(values.view(np.uint8))).view(values.dtype)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError(
            "Lost the connection to another process of the study. Start them all again: with a checkpoint, "
            "the study resumes."
        ) from error


def gather_tallies(turns: list[list[Tally]]) -> list[Tally]:
    """Take this process's blocks of some turns, and return those of all processes in the order of a study."""
    if jax.process_count() == 1:
        return [block for turn in turns for block in turn]
    model = turns[0][0]
    flat = np.array(
        [[np.concatenate([block[name].ravel() for name in model]) for block in turn] for turn in turns]
    )
    ends = np.cumsum([part.size for part in model.values()])[:-1]
    return [
        {name: part.reshape(model[name].shape) for name, part in zip(model, np.split(row, ends), strict=True)}
        for row in gather(flat).swapaxes(0, 1).reshape(-1, flat.shape[-1])
    ]


def from_leader(work: Callable[[], bytes]) -> bytes:
    """Run `work` on the leader alone, and give every process its result or its `InputError`."""
    if jax.process_count() == 1:
        return work()
    try:
        message = b"+" + work() if is_leader() else b""
    except InputError as error:
        message = b"-" + str(error).encode()
    length = int(gather(np.array([len(message)]))[0, 0])
    message = gather(np.frombuffer(message.ljust(length), np.uint8))[0].tobytes()
    if message.startswith(b"-"):
        raise InputError(message[1:].decode())
    return message[1:]


def require_agreement(digest: str) -> None:
    """Refuse to pool the replicates of processes that were given different studies."""
    digests = gather(np.frombuffer(digest.encode(), np.uint8))
    if others := np.flatnonzero((digests != digests[0]).any(axis=1)).tolist():
        raise InputError(
            f"Process {others[0]} was given another study than process 0. Give every process the same spec, "
            "data, options and number of devices."
        )
