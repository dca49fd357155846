"""Optimal allocations against a search through every design, judged by dense matrices."""

import json
from itertools import product

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import nestedjax as nj
from experiments.validation.allocation import designs as all_designs
from experiments.validation.allocation import sampling_variances
from nestedjax.cli.app import main
from nestedjax.planning import uneven

COSTS = {"a": 3, "b": 1.5, "rows": 1}
NAMES = ["a", "b", "residual"]


def dense_of(**sizes):
    columns = list(nj.layout(**sizes).values())
    n = len(columns[0])
    patterns = [*((column[:, None] == column[None]).astype(float) for column in columns), np.eye(n)]
    return oracle.Dense("", {"y": np.zeros(n)}, np.ones((n, 1)), patterns, None, len(patterns), {})


def loss(dense, theta, stage, of):
    if of == "coef":
        return dense.coef_covariance(theta)[0, 0]
    theta, unit = np.asarray(theta, float), np.eye(len(theta))
    divisor = {"variance": None, "ratio": unit[-1], "icc": np.ones(len(theta))}[of]
    gradient = unit[stage]
    if divisor is not None:
        gradient = (gradient - divisor * theta[stage] / (divisor @ theta)) / (divisor @ theta)
    return gradient @ np.linalg.solve(dense.expected_information(theta, reml=True), gradient)


def balanced_designs(budget, least):
    ranges = product(range(2, 12), range(least, 12), range(least, 25))
    return [{"a": a, "b": b, "rows": n} for a, b, n in ranges if a * (3 + b * (1.5 + n)) <= budget]


def partitions(total, largest):
    if total == 0:
        yield []
    for first in range(min(total, largest), 0, -1):
        yield from ([first, *rest] for rest in partitions(total - first, first))


@pytest.mark.parametrize(
    ("target", "of"),
    [("a", "variance"), ("b", "ratio"), ("a", "icc"), ("residual", "variance"), ("Intercept", "coef")],
)
@pytest.mark.parametrize("theta", [(0.1, 0.3, 2.0), (4.0, 0.5, 1.0)])
def test_a_balanced_optimum_is_the_best_of_all(target, of, theta):
    designs, stage = balanced_designs(59, 1 if of == "coef" else 2), (*NAMES, "Intercept").index(target) % 3
    designs += [{"a": a, "b": 1, "rows": 1} for a in (9, 10)] if of == "coef" else []
    losses = [loss(dense_of(**sizes), theta, stage, of) for sizes in designs]
    best = nj.optimal_design(COSTS, 59, dict(zip(NAMES, theta, strict=True)), target, of=of)
    assert best.sizes == designs[np.argmin(losses)]
    assert_allclose(best.se**2, min(losses), rtol=1e-10)


def test_a_maximin_design_within_limits_is_the_best_of_all():
    designs = [sizes for sizes in balanced_designs(70, 2) if sizes["rows"] <= 6]
    losses = np.array(
        [
            [loss(dense_of(**sizes), (1, b, 1), 1, "ratio") for b in np.geomspace(0.01, 5, 17)]
            for sizes in designs
        ]
    )
    efficiency = (losses.min(axis=0) / losses).min(axis=1)
    guesses = {"a": 1, "b": (0.01, 5), "residual": 1}
    best = nj.optimal_design(COSTS, 70, guesses, "b", of="ratio", limits={"rows": (1, 6)})
    assert best.sizes == designs[np.argmax(efficiency)]
    assert_allclose(best.efficiency, efficiency.max(), rtol=1e-10)


@pytest.mark.parametrize("ratio", [0.1, 0.7, 6.0])
@pytest.mark.parametrize("most", [0, uneven.MOST_GROUPS], ids=["even sizes", "all sizes"])
def test_an_unbalanced_one_way_optimum_is_the_best_of_all_partitions(ratio, most, monkeypatch):
    monkeypatch.setattr(uneven, "MOST_GROUPS", most)
    designs = [
        rows for n in range(3, 17) for rows in partitions(n, n) if 1 < len(rows) < n <= 17 - len(rows) / 2
    ]
    losses = [loss(dense_of(a=len(rows), rows=rows), (ratio, 1), 0, "variance") for rows in designs]
    best = nj.optimal_design({"a": 0.5, "rows": 1}, 17, {"a": ratio, "residual": 1}, "a", balanced=False)
    assert_allclose(
        [best.se**2, loss(dense_of(**best.sizes), (ratio, 1), 0, "variance")], min(losses), rtol=1e-10
    )


@pytest.mark.parametrize("theta", [(0.1, 0.3, 2.0), (4.0, 0.5, 1.0), (1.0, 1.0, 1.0)])
def test_an_unbalanced_two_stage_design_is_as_described_and_no_worse(theta):
    guesses = dict(zip(NAMES, theta, strict=True))
    best = nj.optimal_design(COSTS, 61, guesses, "a", balanced=False)
    columns = nj.layout(**best.sizes)
    assert best.cost == 3 * len(set(columns["a"])) + 1.5 * len(set(columns["b"])) + len(columns["a"]) <= 61
    assert_allclose(best.se**2, loss(dense_of(**best.sizes), theta, 0, "variance"), rtol=1e-10)
    assert best.se <= nj.optimal_design(COSTS, 61, guesses, "a").se
    assert "Only evenly spread sizes" in str(best)


@pytest.mark.parametrize("target", NAMES)
def test_a_small_unbalanced_two_stage_optimum_is_the_best_of_all(target):
    theta, stage = np.array([5.0, 1.0, 1.0]), NAMES.index(target)
    least = min(sampling_variances(patterns, theta)[stage] for patterns in all_designs([1, 1], 17))
    guesses, costs = dict(zip(NAMES, theta, strict=True)), {"a": 1, "b": 1, "rows": 1}
    best = nj.optimal_design(costs, 17, guesses, target, balanced=False)
    assert_allclose([best.se**2, loss(dense_of(**best.sizes), theta, stage, "variance")], least, rtol=1e-10)
    limited = nj.optimal_design(costs, 17, guesses, target, balanced=False, limits={"b": 2, "rows": (1, 2)})
    assert (limited.sizes["b"], np.max(limited.sizes["rows"])) == (2, 2)


def test_the_coefficient_of_a_covariate_between_subgroups():
    best = nj.optimal_design(COSTS, 59, {"a": 1, "b": 0.2, "residual": 2}, "b", of="coef", limits={"b": 2})
    dense = dense_of(**best.sizes)
    arms = np.tile(np.repeat([-1.0, 1.0], best.sizes["rows"]), best.sizes["a"])
    dense.x = np.column_stack([dense.x, arms])
    assert_allclose(best.se**2, dense.coef_covariance((1, 0.2, 2))[1, 1], rtol=1e-10)


def test_the_information_is_the_dense_one_and_differentiable_in_sizes():
    theta, rows = np.array([0.5, 0.0, 2.0]), np.array([[3.0, 1, 0], [2, 2, 5]])
    ragged, even = dense_of(a=2, b=[2, 3], rows=[3, 1, 2, 2, 5]), dense_of(a=3, b=2, rows=4)
    assert_allclose(
        nj.design_information(theta, rows=rows), ragged.expected_information(theta, True), rtol=1e-11
    )
    ours = nj.design_information(theta, sizes=[3, 2, 4], method="ml")
    assert_allclose(ours, even.expected_information(theta, False), rtol=1e-11)
    direction, step = np.array([1.0, -2, 0.5]), 1e-5

    def along(t):
        return nj.design_information(theta, sizes=np.array([3, 2, 4]) + t * direction)

    assert_allclose(jax.jit(jax.jacfwd(along))(0.0), (along(step) - along(-step)) / (2 * step), rtol=1e-6)


def run(capsys, **flags):
    given = {
        "costs": "a=3,b=1.5,rows=1",
        "budget": "59",
        "variances": "a=4,b=0.5,residual=1",
        "target": "a",
        **flags,
    }
    status = main(["design", *(f"--{flag}={value}" for flag, value in given.items()), "--json"])
    return status, capsys.readouterr()


def test_the_command_prints_the_allocation(capsys):
    status, printed = run(capsys)
    assert status == 0
    assert (
        json.loads(printed.out)
        == nj.optimal_design(COSTS, 59, {"a": 4, "b": 0.5, "residual": 1}, "a").to_dict()
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"budget": "19"}, "affords no design"),
        ({"budget": "1e30"}, "too many allocations"),
        ({"budget": "nan"}, "above zero"),
        ({"costs": "a=3,b=1"}, "under 'rows'"),
        ({"costs": "a=3,b=1,rows=0"}, "above zero"),
        ({"variances": "a=1,residual=1"}, "each of 'a', 'b', 'residual'"),
        ({"variances": "a=2:1,b=1,residual=1"}, "backwards"),
        ({"variances": "a=x,b=1,residual=1"}, "NAME=NUMBER"),
        ({"target": "c"}, "no target"),
        ({"of": "sd"}, "cannot be of"),
        ({"limits": "rows=1"}, "at least 2 of 'rows'"),
        ({"limits": "rows=2.5"}, "whole number"),
    ],
)
def test_bad_input_gets_one_message(capsys, flags, message):
    status, printed = run(capsys, **flags)
    assert (status, printed.out) == (2, "")
    assert message in printed.err
