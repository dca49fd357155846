"""`nestedjax demo`."""

from typing import Any

from nestedjax.cli import machine
from nestedjax.cli.console import tell
from nestedjax.cli.options import Json
from nestedjax.report.output import to_json
from nestedjax.report.table import paragraph

_FORMULA = "y ~ x + (1 | dialyzer)"
_DATA = (
    "The data: the ultrafiltration rate y of 17 dialyzers, each at four pressures x (Vonesh and Carter 1987, "
    "as given by Ülgen 2005)."
)


def demo(*, replicates: int = 100_000, seed: int = 0, json: Json = False) -> None:
    """Fit a built-in example, then compare ML and REML on its design.

    **Examples**

    ```
    nestedjax demo
    nestedjax demo --replicates 1000000 --json
    ```

    Args:
        replicates: How many data sets to simulate from the fit.
        seed: The seed of the simulation.
    """
    machine.use_all_cores()
    from nestedjax.examples import example_path
    from nestedjax.fitting.fit import fit
    from nestedjax.simulation.monte_carlo import monte_carlo

    path = example_path("dialyzers")
    result = fit(_FORMULA, path)
    if not json:
        print(paragraph(_DATA), result, "", sep="\n\n", end="", flush=True)
    study = monte_carlo(result.model, result.params, ["ml", "reml"], replicates=replicates, seed=seed)
    if json:
        print(to_json({"fit": result.to_dict(), "study": study.to_dict()}))
        return
    print(machine.printed(study, "text"), paragraph(_verdict(study.to_dict())), sep="\n", flush=True)
    tell(f'\nNext, with this file or your own:\n  nestedjax fit "{path}" "{_FORMULA}"')


def _verdict(record: dict[str, Any]) -> str:
    ml, reml = (row for row in record["results"] if row["parameter"] == "dialyzer")
    return (
        f"Taking the fit as the truth, ML's estimate of the variance between dialyzers has a bias of "
        f"{ml['bias'] / ml['truth']:+z.1%} and REML's {reml['bias'] / reml['truth']:+z.1%}. The mean squared "
        f"error of ML is {reml['relative_efficiency']:.2f} times that of REML."
    )
