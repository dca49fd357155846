from functools import reduce

import numpy as np
import pytest

from nestedjax.simulation.measures import Targets, measures, merge, tally
from nestedjax.simulation.replicate import Findings

TARGETS = Targets(np.ones(2), np.zeros(2, int), np.ones(1), np.array([0.1]))


def outcome(rng, count):
    """Two skewed, correlated estimators of 1 that fail now and then, with an interval and a test."""
    shared = rng.chisquare(6, count) / 6
    estimates = np.array([np.maximum(shared - 0.3, 0), 1.2 * shared + rng.normal(-0.3, 0.2, count)])
    estimates[rng.random((2, count)) < 0.05] = np.nan
    highs = np.where(rng.random(count) < 0.1, np.inf, 2 * estimates[:1])
    return Findings(estimates, estimates**2 / 3, estimates[:1] / 2, highs, rng.random((1, count)))


def test_streamed_measures_equal_their_definitions():
    whole = outcome(np.random.default_rng(0), 3000)
    blocks = [
        tally(Findings(*(part[:, start : start + 700] for part in whole)), TARGETS, start)
        for start in range(0, 3000, 700)
    ]
    sums = reduce(merge, blocks)
    first, second = whole.estimates
    both, own = ~np.isnan(first + second), second[~np.isnan(second)]
    lows, highs = whole.lows[0, ~np.isnan(first)], whole.highs[0, ~np.isnan(first)]
    expected = {
        "bias": own.mean() - 1,
        "empirical_se": own.std(ddof=1),
        "model_se": np.sqrt(np.mean(own**2 / 3)),
        "mse": np.mean((own - 1) ** 2),
        "relative_efficiency": np.mean((first[both] - 1) ** 2) / np.mean((second[both] - 1) ** 2),
        "difference": np.mean((second - first)[both]),
        "zero": 0,
        "negative": np.mean(own < 0),
        "unconverged": np.isnan(second).mean(),
        "coverage": np.mean((lows <= 1) & (highs >= 1)),
        "width": np.mean((highs - lows)[np.isfinite(highs)]),
        "unbounded": np.isinf(highs).mean(),
        "rejection": np.mean(whole.p_values <= 0.1),
    }
    measured = measures(sums)
    assert {name: values[-1] for name, (values, _) in measured.items()} == pytest.approx(expected, rel=1e-12)
    assert measured["zero"][0][0] == np.sum(first == 0) / np.sum(~np.isnan(first))
    assert sums["failures"][1].tolist() == np.flatnonzero(np.isnan(second))[:10].tolist()


def test_each_standard_error_is_the_spread_of_its_measure_over_repeated_studies():
    rng = np.random.default_rng(1)
    studies = [measures(tally(outcome(rng, 2000), TARGETS, 0)) for _ in range(800)]
    for name in studies[0]:
        values, errors = np.array([study[name] for study in studies])[:, :, 0 if name == "zero" else -1].T
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.09), name
