"""Structured covariances as n × n matrices in NumPy, on one seeded table. Shares no code with the package."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd


def table(seed=0, subjects=14):
    """Subjects at five visits, some missed, in shuffled rows. Read as subject × visit, it is a field."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame([(s, t) for s in range(subjects) for t in range(5)], columns=["s", "t"])
    data = data.drop(random.choice(len(data), subjects * 2 // 3, replace=False))
    data = data.sample(frac=1, random_state=seed).reset_index(drop=True)
    n = len(data)
    return data.assign(
        g=[f"g{s:02}" for s in data.s],
        visit=[f"v{t}" for t in data.t],
        arm=np.where(data.s % 2, "b", "a"),
        rater=random.choice(["p", "q", "r", "u"], n),
        third=[f"k{t % 3}" for t in data.t],
        trial=data.s // 7,
        day=np.array([0, 2, 5, 7, 11])[data.t],
        age=8 + 2 * data.t,
        hour=data.t + random.uniform(0, 0.8, n),
        x=random.normal(size=n),
        dose=random.uniform(1, 6, n),
        w=random.uniform(0.5, 2, n),
    )


def same(column):
    return np.equal.outer(*[np.asarray(column)] * 2) * 1.0


def apart(column):
    return np.abs(np.subtract.outer(*[np.asarray(column)] * 2))


def by_level(column, matrix):
    codes = np.unique(column, return_inverse=True)[1]
    return np.asarray(matrix)[np.ix_(codes, codes)]


def scaled(deviations, correlation):
    return np.outer(deviations, deviations) * correlation


def deviations(column, variances):
    return np.sqrt(np.asarray(variances))[np.unique(column, return_inverse=True)[1]]


def symmetric(diagonal, below):
    matrix = np.diag(diagonal)
    matrix[np.tril_indices(len(matrix), -1)] = below
    return matrix + np.tril(matrix, -1).T


def kinship(size):
    return 0.6 ** apart(np.arange(size) // 2) * 0.5 + 0.5 * np.eye(size)


@dataclass
class Case:
    """`v` takes the table and the parameters: the variances, then the covariances, then the structure."""

    random: str
    residual: str | None
    truth: list
    v: Callable
    options: dict = field(default_factory=dict)

    @property
    def formula(self):
        return f"y ~ x + arm{self.random}"


def _loadings(p):
    return np.array([[p[0], 0], [p[1], p[4]], [p[2], p[5]], [p[3], p[6]]])


CASES = {
    "diag": Case(
        " + (x | g)",
        "diag(arm)",
        [2, 1, 1, 3, 0.3],
        lambda d, p: (
            same(d.g) * (p[0] + p[1] * np.outer(d.x, d.x) + p[4] * np.add.outer(*[d.x.values] * 2))
            + np.diag(deviations(d.arm, p[2:4]) ** 2)
        ),
    ),
    "power and exp": Case(
        " + (1 | rater)",
        "power(dose) * exp(hour | g)",
        [2, 0.7, 0.5, 1.5],
        lambda d, p: (
            p[0] * same(d.rater)
            + p[1] * scaled(d.dose.values ** p[2], same(d.g) * np.exp(-apart(d.hour) / p[3]))
        ),
    ),
    "ar1 with weights": Case(
        " + (1 | g)",
        "diag(arm) * ar1(day | g)",
        [3, 1, 2, -0.6],
        lambda d, p: (
            same(d.g) * (p[0] + scaled(deviations(d.arm, p[1:3]) / d.w.values**0.5, p[3] ** apart(d.day)))
        ),
        {"weights": "w"},
    ),
    "cs": Case(
        "",
        "diag(third) * cs(1 | g)",
        [1, 2, 3, -0.15],
        lambda d, p: scaled(deviations(d.third, p[:3]), p[3] * same(d.g) + (1 - p[3]) * np.eye(len(d))),
    ),
    "large cs": Case(
        " + (1 | rater)",
        "diag(third) * cs(1 | trial)",
        [2, 1, 2, 3, 0.4],
        lambda d, p: (
            p[0] * same(d.rater)
            + scaled(deviations(d.third, p[1:4]), p[4] * same(d.trial) + (1 - p[4]) * np.eye(len(d)))
        ),
    ),
    "toep": Case(
        "",
        "toep(age | g)",
        [2, 0.5, 0.2, 0.3, 0.1],
        lambda d, p: p[0] * same(d.g) * np.append(1, p[1:])[apart(d.t)],
    ),
    "us": Case(
        "",
        "us(visit | g)",
        [1, 2, 3, 2, 4, *[0.5] * 10],
        lambda d, p: same(d.g) * by_level(d.visit, symmetric(p[:5], p[5:])),
    ),
    "grid": Case(
        " + (1 | rater)",
        "ar1(s):ar1(t | trial)",
        [2, 1.5, 0.5, -0.4],
        lambda d, p: p[0] * same(d.rater) + p[1] * same(d.trial) * p[2] ** apart(d.s) * p[3] ** apart(d.t),
    ),
    "plane": Case(
        "",
        "exp(s + hour)",
        [2, 1.5],
        lambda d, p: p[0] * np.exp(-np.hypot(apart(d.s), apart(d.hour)) / p[1]),
    ),
    "ar1 term on a kinship": Case(
        " + ar1(0 + visit | g)",
        None,
        [4, 0.5, 0.7],
        lambda d, p: (
            p[0] * by_level(d.g, kinship(d.g.nunique())) * p[2] ** apart(d.t) + p[1] * np.eye(len(d))
        ),
        {"covariances": "kinship"},
    ),
    "cs term": Case(
        " + cs(0 + third | g)",
        None,
        [3, 5, 4, 0.3, 0.5],
        lambda d, p: (
            same(d.g) * by_level(d.third, scaled(np.sqrt(p[:3]), p[4] + (1 - p[4]) * np.eye(3)))
            + p[3] * np.eye(len(d))
        ),
    ),
    "rr term": Case(
        " + rr(0 + rater | g, 2)",
        None,
        [0.3, 2, 1, -1, 1.5, 1.5, 1, -1],
        lambda d, p: (
            same(d.g) * by_level(d.rater, _loadings(p[1:]) @ _loadings(p[1:]).T) + p[0] * np.eye(len(d))
        ),
    ),
}


class Dense:
    """A case on a table, with a response drawn at its truth. Derivatives of V are by the complex step."""

    def __init__(self, case, data, seed=1):
        self.case, self.truth = case, np.array(case.truth, float)
        self.x = np.column_stack([np.ones(len(data)), data.x, data.arm == "b"]).astype(float)
        self.data = data
        noise = np.linalg.cholesky(self.v(self.truth)) @ np.random.default_rng(seed).normal(size=len(data))
        self.y = self.x @ [10, 1, 0.5] + noise
        self.data = data.assign(y=self.y)
        self.options = {"residual": case.residual, **case.options}
        if "covariances" in case.options:
            levels = sorted(data.g.unique())
            self.options["covariances"] = {"g": pd.DataFrame(kinship(len(levels)), levels, levels)}

    def v(self, theta):
        return self.case.v(self.data, theta)

    def slopes(self, theta):
        return [self.v(theta + 1e-30j * step).imag * 1e30 for step in np.eye(len(theta))]

    def coef_covariance(self, theta):
        return np.linalg.inv(self.x.T @ np.linalg.solve(self.v(theta), self.x))

    def projection(self, theta):
        inverse = np.linalg.inv(self.v(theta))
        return inverse - inverse @ self.x @ self.coef_covariance(theta) @ self.x.T @ inverse

    def loglik(self, theta, reml=True, y=None):
        y = self.y if y is None else y
        value = np.linalg.slogdet(2 * np.pi * self.v(theta))[1] + y @ self.projection(theta) @ y
        return -(value - reml * np.linalg.slogdet(2 * np.pi * self.coef_covariance(theta))[1]) / 2

    def score(self, theta):
        p = self.projection(theta)
        return np.array([self.y @ p @ v @ p @ self.y - np.vdot(p, v) for v in self.slopes(theta)]) / 2

    def expected_information(self, theta, reml=True):
        traced = self.projection(theta) if reml else np.linalg.inv(self.v(theta))
        products = [traced @ v for v in self.slopes(theta)]
        return np.array([[np.vdot(a, b.T) for a in products] for b in products]) / 2

    def observed_information(self, theta):
        steps = 1e-5 * np.eye(len(theta))
        return -np.array([self.score(theta + step) - self.score(theta - step) for step in steps]) / 2e-5

    def _sandwiches(self, theta):
        """Return Φ, and Kenward and Roger's (1997) matrices P and Q."""
        inverse = np.linalg.inv(self.v(theta))
        halves = [v @ inverse @ self.x for v in self.slopes(theta)]
        q = np.array([[a.T @ inverse @ b for b in halves] for a in halves])
        return self.coef_covariance(theta), np.array([-self.x.T @ inverse @ half for half in halves]), q

    def degrees_of_freedom(self, theta, information):
        phi, p, _ = self._sandwiches(theta)
        slopes = np.array([np.diag(phi @ own @ phi) for own in p])
        return 2 * np.diag(phi) ** 2 / np.sum(slopes * np.linalg.solve(information, slopes), axis=0)

    def kenward_roger_errors(self, theta):
        phi, p, q = self._sandwiches(theta)
        w = np.linalg.inv(self.expected_information(theta))
        middle = np.einsum("ij,ijab->ab", w, q - np.einsum("iab,bc,jcd->ijad", p, phi, p))
        return np.sqrt(np.diag(phi + 2 * phi @ middle @ phi))
