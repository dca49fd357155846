"""The processes of `nestedjax study` on several hosts: joining them, and leaving without a crash."""

import os
import sys
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, NoReturn

from cyclopts import Group, Parameter

from nestedjax.cli.console import tell
from nestedjax.errors import InputError, NestedjaxWarning
from nestedjax.runtime.waiting import waiting

_CLUSTER = Group("Several hosts (run the same command on each)", sort_key=6)
_FAILED, _INTERRUPTED = 1, 130
_LONGEST_WAIT = 10**6  # Seconds.


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Cluster:
    """The processes of a study on several hosts.

    Attributes:
        coordinator: `HOST:PORT` at which process 0 listens.
        processes: How many processes there are.
        process: The number of this one, from 0. Only process 0 writes results.
        join_timeout: How many seconds to wait for all processes to start.
    """

    coordinator: Annotated[str | None, Parameter(group=_CLUSTER)] = None
    processes: Annotated[int | None, Parameter(group=_CLUSTER)] = None
    process: Annotated[int | None, Parameter(group=_CLUSTER)] = None
    join_timeout: Annotated[int, Parameter(group=_CLUSTER)] = 300


ALONE = Cluster()


@contextmanager
def joined(cluster: Cluster) -> Iterator[None]:
    """Join the other processes, if any, and keep their chatter off standard output."""
    if cluster == ALONE:
        yield
        return
    _require_complete(cluster)
    import jax

    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)  # Gloo writes to the descriptor itself.
    try:
        with warnings.catch_warnings():
            if cluster.process:
                warnings.simplefilter("ignore", NestedjaxWarning)
            _join(cluster)
            yield
        jax.distributed.shutdown()  # The others need not wait while process 0 writes.
    except ConnectionError as error:
        _leave(str(error))
    finally:
        os.dup2(kept, 1)
        os.close(kept)


def _require_complete(cluster: Cluster) -> None:
    host, _, port = (cluster.coordinator or "").rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(
            "On several hosts, give --coordinator HOST:PORT, such as node1:7700, to each process."
        )
    if cluster.process is None or not 0 <= cluster.process < (cluster.processes or 0):
        raise InputError(
            "On several hosts, give --processes N, and to each its own --process from 0 to N - 1."
        )
    if not 0 < cluster.join_timeout <= _LONGEST_WAIT:
        raise InputError(f"--join-timeout is a number of seconds from 1 to {_LONGEST_WAIT:,}.")


def _join(cluster: Cluster) -> None:
    """JAX aborts the process when its own wait runs out. So it waits in a thread, and we give up sooner."""
    import jax

    outcome: Future[None] = Future()

    def initialize() -> None:
        try:
            jax.distributed.initialize(
                cluster.coordinator,
                cluster.processes,
                cluster.process,
                coordinator_bind_address=cluster.coordinator,  # JAX's default is every interface.
                cluster_detection_method="deactivate",
                initialization_timeout=2 * cluster.join_timeout + 60,
            )
            outcome.set_result(None)
        except Exception as error:
            outcome.set_exception(error)

    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    threading.Thread(target=initialize, daemon=True).start()
    try:
        with waiting("Waiting for the other processes"):
            outcome.result(cluster.join_timeout)
    except KeyboardInterrupt:
        os._exit(_INTERRUPTED)
    except TimeoutError:
        _leave(
            f"Not all {cluster.processes} processes joined at {cluster.coordinator} within "
            f"{cluster.join_timeout} s. Check that each was started, with its own --process, and can reach "
            "that address; or raise --join-timeout."
        )
    except RuntimeError as error:
        raise InputError(
            f"Cannot join the other processes at {cluster.coordinator} ({error}). Check the address, and "
            "that its port is free."
        ) from None


def _leave(message: str) -> NoReturn:
    """Exit at once. A normal exit would have JAX wait for the missing processes, and then abort."""
    tell(message, kind="error")
    sys.stderr.flush()
    os._exit(_FAILED)
