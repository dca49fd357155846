"""Showing how far a study has come."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from nestedjax.runtime.waiting import shown_by, waiting
from nestedjax.simulation import hosts

# Takes the replicates that are done, and their total.
Progress = Callable[[int, int], None]


@contextmanager
def progress_display(given: bool | Progress | None) -> Iterator[Progress]:
    """Yield what `monte_carlo`'s `progress` asks for: the user's function, a bar, a line or nothing."""
    if callable(given) or not hosts.is_leader() or not (given or given is None):
        with shown_by(lambda text: None):
            yield given if callable(given) else lambda done, total: None
    elif given or sys.stderr.isatty():
        yield from _bar()
    else:
        with waiting("Simulating") as say:
            yield lambda done, total: say(f"Simulating: {done:,} of {total:,} replicates")


def _bar() -> Iterator[Progress]:
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Simulating", total=None)

        def update(done: int, total: int) -> None:
            # Set first, the replicates of a checkpoint do not count towards the speed.
            if bar.tasks[0].total is None:
                bar.reset(task, total=total, completed=done)
            bar.update(task, completed=done, total=total)

        with shown_by(lambda text: bar.update(task, description=text or "Simulating")):
            yield update
