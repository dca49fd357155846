"""Coverage of a nonlinear mean's intervals, beside least squares.

Run `python -m experiments.validation.nonlinear`. The data are those of `experiments.examples.nonlinear`.
Intervals are the estimate ± 1.96 standard errors.
"""

import argparse

import jax
import numpy as np
from scipy.optimize import curve_fit

import nestedjax as nj
from experiments.examples.nonlinear import CURVE, VARIANCES, experiment, fit_curve, saturation

START = [8.0, 0.5]


def least_squares(dose: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return SciPy's estimates and standard errors, which ignore the groups."""
    estimate, covariance = curve_fit(lambda x, plateau, rate: -plateau * np.expm1(-rate * x), dose, y, START)
    return estimate, np.sqrt(np.diag(covariance))


def coverages(plots: int, replicates: int) -> tuple[dict[str, np.ndarray], int]:
    """Return each method's coverage of the plateau and the rate, and how many of our fits failed."""
    model, dose = experiment(plots)

    def replicate(key: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
        y = saturation(CURVE, dose) + model.simulate(key, nj.Params([], VARIANCES))
        return y, fit_curve(model, lambda curve: saturation(curve, dose), START, y)

    ys, ours = jax.device_get(jax.lax.map(replicate, jax.random.split(jax.random.key(0), replicates)))
    naive = np.array([least_squares(dose, y) for y in ys]).swapaxes(0, 1)
    fits = {"nested errors": (ours["parameters"], ours["se"]), "least squares": naive}
    covered = {
        name: np.mean(np.abs(estimate - CURVE) < 1.96 * se, axis=0) for name, (estimate, se) in fits.items()
    }
    return covered, int(np.sum(~ours["converged"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plots", type=int, default=100)
    parser.add_argument("--replicates", type=int, default=2000)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    covered, unconverged = coverages(arguments.plots, arguments.replicates)
    print(f"{'':16}{'plateau':>9}{'rate':>9}")
    for name, (plateau, rate) in covered.items():
        print(f"{name:16}{plateau:9.3f}{rate:9.3f}")
    error = np.sqrt(0.95 * 0.05 / arguments.replicates)
    print(f"Monte-Carlo SE at 0.95: {error:.3f}. Not converged: {unconverged}.")


if __name__ == "__main__":
    main()
