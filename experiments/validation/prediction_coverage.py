"""How often the 95% intervals of `predict` cover a group's true mean, in a small unbalanced one-way design.

Run as `python -m experiments.validation.prediction_coverage`. It prints the table of docs/prediction.md.
"""

import numpy as np

import nestedjax as nj

SIZES = (2, 3, 3, 4, 5, 6, 8, 9)
RATIOS = (0.1, 0.5, 2.0)
METHODS = ("kenward-roger", "satterthwaite", "wald")
REPLICATES = 400


def covered(ratio: float, rng: np.random.Generator) -> list[float]:
    """Draw and fit one data set, and return the share of its groups that each method covers."""
    labels = np.arange(len(SIZES))
    group, means = np.repeat(labels, SIZES), np.sqrt(ratio) * rng.normal(size=labels.size)
    fit = nj.fit("y ~ (1 | group)", {"group": group, "y": means[group] + rng.normal(size=group.size)})
    intervals = (fit.predict({"group": labels}, interval="confidence", method=method) for method in METHODS)
    return [np.mean((limits.low <= means) & (means <= limits.high)) for limits in intervals]


def main() -> None:
    """Print each coverage with its Monte-Carlo standard error."""
    rng = np.random.default_rng(0)
    print("| Ratio |", " | ".join(f"`{method}`" for method in METHODS), "|\n|---|---|---|---|")
    for ratio in RATIOS:
        shares = np.array([covered(ratio, rng) for _ in range(REPLICATES)])
        errors = shares.std(axis=0, ddof=1) / np.sqrt(REPLICATES)
        cells = (
            f"{share:.3f} ({error:.3f})" for share, error in zip(shares.mean(axis=0), errors, strict=True)
        )
        print(f"| {ratio:g} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
