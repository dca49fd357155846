"""The part of `nestedjax power` that simulates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Group, Parameter

from nestedjax.cli.options import floats, pairs
from nestedjax.errors import InputError
from nestedjax.runtime.waiting import waiting

if TYPE_CHECKING:
    from nestedjax.fitting.result import Fit
    from nestedjax.model.model import Model
    from nestedjax.planning.simulated_curve import SimulatedPower


@Parameter(name="*", group=Group("By simulation, from a file (any of these asks for it)", sort_key=-0.5))
@dataclass(frozen=True, kw_only=True)
class SimulationOptions:
    """What to simulate.

    Attributes:
        simulate: Simulate the power, which serves a whole factor or interaction too.
        vary: The numbers of a grouping's groups, of `rows` in each, or of a covariate's values, such as
            `subject=10,20,40`. Repeatable.
        smallest: Find the smallest number of these that reaches `--power`.
        coef: A true coefficient, or several values of it. Repeatable. By default, the file's fit.
        true_covariance: A true covariance within a correlated term. Repeatable.
        structure: A true correlation, range or the like, such as `rho|residual=0.5`. Repeatable.
        dropout: The share of the subjects that has left by the last time, or a list with that for each time.
        time: The column that orders a subject's rows. By default that of `--residual`, or the file's order.
        missing_rows: The share of the rows that go missing one by one.
        replicates: The data sets for each design: 1,000 by default, and 2,000 with `--smallest`.
        seed: The seed of their draws.
    """

    simulate: Annotated[bool | None, Parameter(negative="")] = None
    vary: Annotated[list[str] | None, Parameter(metavar="NAME=SIZES")] = None
    smallest: Annotated[str | None, Parameter(metavar="NAME")] = None
    coef: Annotated[list[str] | None, Parameter(metavar="NAME=VALUES")] = None
    true_covariance: Annotated[list[str] | None, Parameter(metavar="NAME=VALUE")] = None
    structure: Annotated[list[str] | None, Parameter(metavar="NAME=VALUE")] = None
    dropout: Annotated[str | None, Parameter(metavar="SHARE")] = None
    time: Annotated[str | None, Parameter(metavar="COLUMN")] = None
    missing_rows: Annotated[float | None, Parameter(metavar="SHARE")] = None
    replicates: int | None = None
    seed: int | None = None

    def keywords(self) -> dict[str, Any]:
        """Return the arguments of `simulate_power` that these flags give."""
        vary = {name: floats("--vary", text) for name, text in pairs("--vary", self.vary).items()}
        given = {
            "sizes": {name: [int(n) if n % 1 == 0 else n for n in own] for name, own in vary.items()},
            "coef": {name: floats("--coef", text) for name, text in pairs("--coef", self.coef).items()},
            "covariances": named_numbers("--true-covariance", self.true_covariance),
            "structure": named_numbers("--structure", self.structure),
            "dropout": None if self.dropout is None else floats("--dropout", self.dropout),
            "time": self.time,
            "missing": self.missing_rows,
            "replicates": self.replicates,
            "seed": self.seed,
        }
        return {name: value for name, value in given.items() if value is not None}

    def run(self, model: Model | Fit, name: str, keywords: dict[str, Any]) -> SimulatedPower:
        """Simulate a curve, or search for the smallest size."""
        from nestedjax.planning.simulated import simulate_power, smallest_size

        with waiting("Simulating"):
            if self.smallest is None:
                return simulate_power(model, name, **keywords)
            return smallest_size(model, name, self.smallest, **keywords)


def named_numbers(flag: str, items: list[str] | None) -> dict[str, float]:
    """Read the `NAME=NUMBER` of each use of a flag."""
    try:
        return {name: float(text) for name, text in pairs(flag, items).items()}
    except ValueError:
        raise InputError(
            f"{flag} takes a name, '=' and one number, and each name once, as in a=0.5."
        ) from None
