"""The textbook n × n formulas in NumPy, and seeded designs for them. Shares no code with the package."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass
class Dense:
    """y ~ N(Xβ + offset, Σ θₖ Vₖ). θ is the variances, with the residual's last, then the covariances."""

    formula: str
    data: dict
    x: np.ndarray
    patterns: list
    truth: np.ndarray
    n_variances: int
    effects: dict  # variance name -> (Z, covariance of its levels, their labels)
    options: dict = field(default_factory=dict)

    @property
    def y(self):
        return self.data["y"] - self.data.get("shift", 0)

    def v(self, theta):
        return sum(t * pattern for t, pattern in zip(theta, self.patterns, strict=True))

    def coef_covariance(self, theta):
        return np.linalg.inv(self.x.T @ np.linalg.solve(self.v(theta), self.x))

    def gls(self, theta):
        return self.coef_covariance(theta) @ self.x.T @ np.linalg.solve(self.v(theta), self.y)

    def projection(self, theta):
        inverse = np.linalg.inv(self.v(theta))
        return inverse - inverse @ self.x @ self.coef_covariance(theta) @ self.x.T @ inverse

    def loglik(self, theta, coef=None):
        residual = self.y - self.x @ (self.gls(theta) if coef is None else coef)
        v = self.v(theta)
        return -(np.linalg.slogdet(2 * np.pi * v)[1] + residual @ np.linalg.solve(v, residual)) / 2

    def restricted_loglik(self, theta):
        return self.loglik(theta) + np.linalg.slogdet(2 * np.pi * self.coef_covariance(theta))[1] / 2

    def _traced(self, theta, reml):
        return self.projection(theta) if reml else np.linalg.inv(self.v(theta))

    def score(self, theta, reml):
        py, a = self.projection(theta) @ self.y, self._traced(theta, reml)
        return np.array([py @ v @ py - np.vdot(a, v) for v in self.patterns]) / 2

    def expected_information(self, theta, reml):
        products = [self._traced(theta, reml) @ v for v in self.patterns]
        return np.array([[np.vdot(a, b.T) for a in products] for b in products]) / 2

    def average_information(self, theta):
        p = self.projection(theta)
        working = np.array([v @ p @ self.y for v in self.patterns])
        return working @ p @ working.T / 2

    def observed_information(self, theta, reml):
        return 2 * self.average_information(theta) - self.expected_information(theta, reml)


def _groupings(kind, rng):
    if kind == "pooled_slopes":
        sizes = np.repeat([4, 3], 6)
        a = np.repeat(np.arange(12), sizes)
        return {"a": a, "time": np.concatenate([np.arange(size) for size in sizes])}
    if kind in ("balanced_nested", "balanced_crossed"):
        a, b, _ = np.indices((5, 4, 2)).reshape(3, -1)
        return {"a": a, "b": b}
    if kind.startswith("crossed"):
        return {"a": rng.permutation(np.arange(70) % 9), "b": rng.permutation(np.arange(70) % 6)}
    groups = 16 if kind == "many_weights" else 7
    parent = np.repeat(np.arange(groups), rng.integers(2, 5, groups))
    b = np.repeat(np.arange(parent.size), rng.integers(1, 7, parent.size))
    return {"a": parent[b], "b": b, "c": rng.integers(0, 2, b.size)}


# The random terms: (grouping, columns). Two columns are correlated.
KINDS = {
    "one_way": ("(1 | a)", [("a", "1")]),
    "one_slope": ("(0 + x | a)", [("a", "x")]),
    "balanced_nested": ("(1 | a/b)", [("a", "1"), ("a:b", "1")]),
    "balanced_crossed": ("(1 | a) + (1 | b) + (1 | a:b)", [("a", "1"), ("b", "1"), ("a:b", "1")]),
    "two_fold": ("(1 | a/b)", [("a", "1"), ("a:b", "1")]),
    "three_fold": ("(1 | a/b/c)", [("a", "1"), ("a:b", "1"), ("a:b:c", "1")]),
    "weighted": ("offset(shift) + (1 | a/b)", [("a", "1"), ("a:b", "1")]),
    "many_weights": ("offset(shift) + (1 | a/b)", [("a", "1"), ("a:b", "1")]),
    "crossed": ("(1 | a) + (1 | b)", [("a", "1"), ("b", "1")]),
    "crossed_slopes": ("(x | a) + (1 | b)", [("a", "1x"), ("b", "1")]),
    "slopes": ("(x | b)", [("b", "1x")]),
    "pooled_slopes": ("(x | a)", [("a", "1x")]),
    "uncorrelated_slopes": ("(x || b)", [("b", "1"), ("b", "x")]),
    "nested_slopes": ("(x | a) + (1 | a:b)", [("a", "1x"), ("a:b", "1")]),
    "known": ("(1 | b)", [("b", "1")]),
    "known_and_plain": ("(1 | b) + (1 | c)", [("b", "1"), ("c", "1")]),
    "known_errors": ("(1 | a)", [("a", "1")]),
}


def example(kind, seed=0):
    """Return a design with shuffled rows, a covariate x, and a covariate w that is constant within a."""
    rng = np.random.default_rng(seed)
    groups = _groupings(kind, rng)
    n = groups["a"].size
    order = rng.permutation(n)
    data = {name: codes[order] for name, codes in groups.items()}
    data["x"] = 1 + rng.normal(size=n) + 0.5 * rng.normal(size=n)[data["a"]]
    data["x"] = data.pop("time", data["x"])
    data["w"] = rng.normal(size=n)[data["a"]]
    text, terms = KINDS[kind]
    options, errors = {}, np.eye(n)
    if kind in ("weighted", "many_weights"):
        data["precision"], data["shift"] = rng.uniform(0.3, 3, n), rng.normal(size=n)
        options, errors = {"weights": "precision"}, np.diag(1 / data["precision"])
    if kind == "known_errors":
        errors = 0.4 ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
        options = {"covariances": {"residual": errors}}
    variances, covariances, effects = [], [], {}
    for group, columns in terms:
        labels = np.array(
            [":".join(map(str, row)) for row in zip(*(data[part] for part in group.split(":")), strict=True)]
        )
        levels = list(np.unique(labels))
        related = np.eye(len(levels))
        if kind in ("known", "known_and_plain") and group == "b":
            levels = [*levels, "unrecorded"]
            root = rng.normal(size=(len(levels), len(levels) - 4))  # Singular.
            related = root @ root.T / len(levels)
            options = {"covariances": {"b": pd.DataFrame(related, index=levels, columns=levels)}}
        indicator = (labels[:, None] == np.array(levels)[None]).astype(float)
        zs = [indicator * (data["x"][:, None] if column == "x" else 1) for column in columns]
        for column, z in zip(columns, zs, strict=True):
            variances.append(z @ related @ z.T)
            effects[group if column == "1" else f"x|{group}"] = (z, related, levels)
        if len(zs) == 2:
            covariances.append(zs[0] @ zs[1].T + zs[1] @ zs[0].T)
    truth = np.r_[rng.uniform(0.6, 1.6, len(variances)), 0.7, np.full(len(covariances), 0.25)]
    x = np.column_stack([np.ones(n), data["x"], data["w"]])
    patterns = [*variances, errors, *covariances]
    dense = Dense(f"y ~ x + w + {text}", data, x, patterns, truth, len(variances) + 1, effects, options)
    data["y"] = (
        x @ [3.0, 1.0, -1.0] + np.linalg.cholesky(dense.v(truth)) @ rng.normal(size=n) + data.get("shift", 0)
    )
    return dense
