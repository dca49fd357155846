"""The sparse structure, forced on small designs, against the dense oracle and the dense structures."""

import os
import pickle
import signal
import threading
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import Dense
from scipy.linalg import block_diag

import nestedjax as nj
from nestedjax.algebra import fill, planning
from nestedjax.design import sparse, sparsity, structured, terms
from nestedjax.fitting.prediction.sparse import sparse_leverage
from nestedjax.formula import wide
from nestedjax.structures.sparse import equations, prediction, structure
from nestedjax.support import memory
from nestedjax.support.lazy import WideMatrix

# The fixed part, and the random terms: a grouping for each column, and what that column multiplies.
KINDS = {
    "crossed": ("x", "(1 | a) + (1 | b) + (1 | c)", [["a"], ["b"], ["c"]]),
    "slopes": ("x", "(x | a) + (x | b)", [["a", "a x"], ["b", "b x"]]),
    "pedigree": ("x", "(1 | animal)", [["animal"]]),
    "repeated": ("x + herd", "(1 | animal) + (1 | own) + (0 + x | b)", [["animal"], ["own"], ["b x"]]),
    "maternal": ("x", "(1 | animal & dam)", [["animal", "dam"]]),
    "herds": ("herd + x", "(1 | a)", [["a"]]),
}


@pytest.fixture
def forced(monkeypatch):
    """Give every design the sparse structure, with a factor that has a sparse head and a dense tail."""
    monkeypatch.setattr(sparsity, "is_large", lambda *_: True)
    monkeypatch.setattr(terms, "MOST_DENSE", 0)
    monkeypatch.setattr(terms, "MOST_DENSE_REFITTED", 0)
    monkeypatch.setattr(planning, "_SMALL", 0)
    monkeypatch.setattr(planning, "DENSE", 2)
    monkeypatch.setattr(fill, "_SPARSE_PENALTY", 2)
    monkeypatch.setattr(prediction, "_FEW_FUNCTIONS", 0)
    monkeypatch.setattr(sparse, "_WIDE", 5)
    monkeypatch.setattr(sparse, "_WIDE_DENSITY", 1)


def family(rng, size=60):
    parents = np.array([rng.integers(max(animal - 15, 1), animal, 2) for animal in range(9, size + 1)])
    sire, dam = np.vstack([np.zeros((8, 2), int), parents]).T
    related = np.zeros((size + 1, size + 1))
    for at in range(1, size + 1):
        related[at, :at] = related[:at, at] = (related[sire[at - 1], :at] + related[dam[at - 1], :at]) / 2
        related[at, at] = 1 + related[sire[at - 1], dam[at - 1]] / 2
    return pd.DataFrame({"id": np.arange(1, size + 1), "sire": sire, "dam": dam}), related[1:, 1:]


def example(kind, seed=0, n=150):
    rng = np.random.default_rng(seed)
    pedigree, related = family(rng)
    data = {
        name: rng.permutation(n) % size + 1 for name, size in {"a": 40, "b": 13, "c": 19, "herd": 7}.items()
    }
    data["animal"] = data["own"] = rng.integers(9, 61, n)
    data["dam"] = pedigree["dam"].to_numpy()[data["animal"] - 1]
    data |= {"x": 3 + rng.normal(size=n), "w": rng.uniform(0.5, 2, n)}
    fixed, random, groups = KINDS[kind]
    variances, covariances = [], []
    for columns in groups:
        between, zs = related if columns[0] == "animal" else np.eye(60), []
        for group, *slope in map(str.split, columns):
            zs.append(np.eye(60)[data[group] - 1] * (data["x"][:, None] if slope else 1))
        variances += [z @ between @ z.T for z in zs]
        covariances += [zs[0] @ between @ zs[1].T + zs[1] @ between @ zs[0].T] if len(zs) > 1 else []
    parts = {"x": data["x"][:, None], "herd": np.eye(7)[data["herd"] - 1, 1:]}
    x = np.hstack([np.ones((n, 1)), *(parts[name] for name in fixed.split(" + "))])
    truth = np.r_[rng.uniform(0.6, 1.6, len(variances)), 0.7, np.full(len(covariances), -0.25)]
    data["herd"] = pd.Categorical(data["herd"])
    options = {"weights": "w"}
    if "animal" in random:
        options["covariances"] = {"animal": nj.pedigree(pedigree.sample(frac=1, random_state=0), sparse=True)}
    patterns = [*variances, np.diag(1 / data["w"]), *covariances]
    dense = Dense(f"y ~ {fixed} + {random}", data, x, patterns, truth, len(variances) + 1, {}, options)
    data["y"] = x.sum(axis=1) + np.linalg.cholesky(dense.v(truth)) @ rng.normal(size=n)
    return dense


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("where", ["inside", "boundary"])
def test_the_equations_against_the_oracle(kind, where, forced, monkeypatch):
    case = example(kind)
    design = nj.Model(case.formula, case.data, **case.options)._design
    theta = case.truth.copy()
    if where == "boundary" and len(theta) > case.n_variances:  # The first block has a correlation of one.
        theta[case.n_variances] = np.sqrt(theta[0] * theta[1])
    elif where == "boundary":
        theta[0] = 0
    theta /= theta[case.n_variances - 1]
    own, root = design.compressed.factorisations, np.sqrt(case.data["w"])
    point, p = own.at((design.from_user @ theta)[:-1]), case.x.shape[1]
    assert bool(own.equations.wide) == ("herd" in case.formula)
    inverse = np.linalg.inv(case.v(theta) * np.outer(root, root))
    x = root[:, None] * case.x @ design.compressed.basis
    slopes = np.tensordot(design.to_user.T[:-1], case.patterns, 1) * np.outer(root, root)
    moved, close = inverse @ slopes, {"rtol": 1e-8, "atol": 1e-8}
    log_det, xx = -np.linalg.slogdet(inverse)[1], x.T @ inverse @ x
    expected = [
        (log_det, xx),
        (np.trace(moved, axis1=1, axis2=2), -x.T @ moved @ inverse @ x),
        (
            -np.einsum("kij,lji->kl", moved, moved),
            (half := x.T @ moved[:, None] @ moved @ inverse @ x) + half.mT,
        ),
    ]
    for order, (first, rest) in enumerate(expected):
        flat = np.concatenate([np.asarray(first)[..., None], rest.reshape(*np.shape(first), p * p)], axis=-1)
        # Second derivatives are differences: of exact slopes, or for a wide X of values.
        tolerance = 1e-8 if order < 2 else 5e-5 if own.equations.wide else 1e-7
        assert_allclose(structure._moments(point, order), flat, rtol=0, atol=tolerance * np.abs(flat).max())
    projection, y = inverse - inverse @ x @ np.linalg.solve(xx, x.T @ inverse), root * case.y
    pushed = slopes @ projection @ y
    for reml, traced in ((False, inverse), (True, projection)):
        found = structure._Profile(len(slopes), True).at(point, y, np.array(reml))
        assert_allclose(found[0, 0], log_det + reml * np.linalg.slogdet(xx)[1], **close)
        assert_allclose(found[0, 1:], np.einsum("ij,kij->k", traced, slopes), **close)
        assert_allclose(found[1], np.append(y, -pushed).reshape(-1, y.size) @ projection @ y, **close)
        assert_allclose(found[2:, 1:], 2 * pushed @ projection @ pushed.T, **close)
        with monkeypatch.context() as patch:
            patch.setattr(structure, "_LARGE_FACTOR", 0)
            rough = structure._Profile(len(slopes), True).at(point, y, np.array(reml))
        assert_allclose(rough, found, rtol=1e-4)


def predictors(case, theta, x, loadings):
    """The weights and error variances for x β + loadings u; u is animal, own and b, on 60 levels each."""
    related, data = family(np.random.default_rng(0))[1], case.data
    g = block_diag(theta[0] * related, theta[1] * np.eye(60), theta[2] * np.eye(60))
    z = np.hstack([np.eye(60)[data["animal"] - 1]] * 2 + [np.eye(60)[data["b"] - 1] * data["x"][:, None]])
    weights = np.linalg.solve(case.v(theta), z @ g @ loadings.T).T
    gap = x - weights @ case.x
    own = np.sum((loadings - weights @ z) @ g * loadings, axis=1)
    spread = gap @ case.coef_covariance(theta)
    return weights + spread @ np.linalg.solve(case.v(theta), case.x).T, own + np.sum(spread * gap, axis=1)


def test_a_whole_fit_with_neither_x_nor_a_written_out(forced, monkeypatch):
    monkeypatch.setattr(wide, "_LEAST_COLUMNS", 0)
    monkeypatch.setattr(wide, "_DENSEST", 1)
    monkeypatch.setattr(WideMatrix, "LEAST", 1000)
    monkeypatch.setattr(memory, "MOST_DENSE", 1000)
    case = example("repeated", n=150)
    fit = nj.fit(case.formula, case.data, **case.options)
    theta, close = np.array(list(fit.variances.values())), {"rtol": 1e-8, "atol": 1e-10}
    assert isinstance(fit._design.frame.x, WideMatrix) and fit.converged and theta.min() > 0
    spread, score = np.linalg.inv(case.observed_information(theta, True)), case.score(theta, True)
    assert score @ spread @ score < 1e-8  # What the likelihood could still gain.
    assert_allclose(fit.loglik, case.restricted_loglik(theta), rtol=1e-12)
    assert_allclose(list(fit.coef.values()), case.gls(theta), **close)
    assert_allclose(fit.coef_covariance, case.coef_covariance(theta), **close)

    def derivatives(function, step=1e-4):
        steps = step * np.eye(theta.size)
        return np.array([function(theta + own) - function(theta - own) for own in steps]) / (2 * step)

    slopes = derivatives(lambda at: np.diag(case.coef_covariance(at)))
    df = 2 * np.diag(case.coef_covariance(theta)) ** 2 / np.sum(spread @ slopes * slopes, axis=0)
    assert_allclose([own["df"] for own in fit.to_dict()["coef"].values()], df, rtol=1e-5)

    blups = pickle.loads(pickle.dumps(fit)).blups()
    columns = blups["term"].map({"animal": 0, "own": 60, "x|b": 120}) + blups["level"].astype(int) - 1
    weights, variance = predictors(case, theta, np.zeros((len(blups), 8)), np.eye(180)[columns])
    prior = np.r_[theta[0] * np.diag(family(np.random.default_rng(0))[1]), np.repeat(theta[1:3], 60)]
    assert_allclose(blups["estimate"], weights @ case.y, **close)
    assert_allclose(blups["reliability"], 1 - variance / prior[columns], **close)

    new = pd.DataFrame(case.data)[:30].assign(animal=np.arange(1, 31))  # Many of these pairs are new.
    one = np.eye(60)
    loadings = np.hstack([one[:30], one[new["own"] - 1], one[new["b"] - 1] * new[["x"]].to_numpy()])
    weights, variance = predictors(case, theta, case.x[:30], loadings)
    slopes = derivatives(lambda at: predictors(case, at, case.x[:30], loadings)[1])
    found = fit.predict(new, interval="confidence", method="satterthwaite")
    assert_allclose(found[["estimate", "se"]].T, [weights @ case.y, np.sqrt(variance)], **close)
    assert_allclose(found["df"], 2 * variance**2 / np.sum(spread @ slopes * slopes, axis=0), rtol=1e-5)
    # Kackar and Harville's term is the variance of the predictor's derivatives.
    moves = derivatives(lambda at: predictors(case, at, case.x[:30], loadings)[0])
    added = np.einsum(
        "kl,kri,ij,lrj->r",
        np.linalg.inv(case.expected_information(theta, True)),
        moves,
        case.v(theta),
        moves,
        optimize=True,
    )
    assert_allclose(fit.predict(new, interval="confidence")["se"] ** 2, variance + 2 * added, rtol=1e-5)

    hat = 1 - theta[-1] / case.data["w"] * np.diag(case.projection(theta))
    assert_allclose(fit.diagnostics().leverage, hat, **close)
    for method in (
        lambda: nj.fit(case.formula, case.data, "henderson3", **case.options),
        fit.anova,
    ):
        with pytest.raises(nj.InputError, match=r"as a dense matrix.*'reml'"):
            method()


def test_the_pure_functions(forced):
    case = example("maternal")
    model = nj.Model(case.formula, case.data, **case.options)
    params = nj.Params(np.array([1.0, 0.5]), case.truth[:3], case.truth[3:])
    loglik = jax.jit(jax.value_and_grad(model.loglik, (0, 1)))
    value, (slopes, of_y) = loglik(params, case.y)
    weighted = np.linalg.solve(v := case.v(case.truth), case.y - case.x @ params.coef)
    score = [(weighted @ own @ weighted - np.trace(np.linalg.solve(v, own))) / 2 for own in case.patterns]
    assert_allclose(value, case.loglik(case.truth, params.coef), rtol=1e-12)
    assert_allclose(
        np.r_[slopes.coef, slopes.variances, slopes.covariances], np.r_[weighted @ case.x, score], 1e-9
    )
    assert_allclose(of_y, -weighted, atol=1e-10)
    observed = model.information(params.variances, y=case.y, covariances=params.covariances)
    assert_allclose(observed, case.observed_information(case.truth, True), rtol=1e-7)
    keys = jax.random.split(jax.random.key(0), 400)
    draws = jax.vmap(lambda key: model.simulate(key, params))(keys) - case.x @ params.coef
    forms = np.einsum("ri,kij,rj->rk", draws, case.patterns, draws, optimize=True)
    expected = np.einsum("kij,ij->k", case.patterns, v)
    assert np.all(np.abs(forms.mean(axis=0) - expected) < 4 * forms.std(axis=0) / 20)
    with jax.enable_x64(False):
        assert_allclose(model.loglik(params, case.y), value, rtol=1e-5)
    assert np.isnan(loglik(replace(params, variances=-params.variances * [1, 1, -1]), case.y)[0])


def traits(count, monkeypatch):
    monkeypatch.setattr(structured, "is_large", lambda *_: True)
    rng = np.random.default_rng(0)
    pedigree, related = family(rng)
    animal, trait = np.indices((60, count)).reshape(2, -1)[:, rng.random(60 * count) < 0.8]
    data = {"animal": animal + 1, "trait": pd.Categorical(trait), "time": trait}
    known = {"animal": nj.pedigree(pedigree, sparse=True)}
    return data, known, related[np.ix_(animal, animal)], animal == animal[:, None], np.eye(count)[trait]


def test_two_traits_with_some_missing(forced, monkeypatch):
    data, known, related, same, x = traits(2, monkeypatch)
    units = [np.outer(x[:, 0], x[:, 0]), np.outer(x[:, 1], x[:, 1]), (one := np.outer(*x.T)) + one.T]
    patterns = [part * units[k] for part in (related, same) for k in (0, 1)]
    patterns += [related * units[2], same * units[2]]
    case = Dense("y ~ 0 + trait + (0 + trait | animal)", data, x, patterns, [2, 3, 1, 2, 0.6, -0.4], 4, {})
    data["y"] = np.linalg.cholesky(case.v(case.truth)) @ np.random.default_rng(1).normal(size=len(x))
    fit = nj.fit(case.formula, data, residual="us(trait | animal)", covariances=known)
    theta = np.array([*fit.variances.values(), *fit.covariances.values()])
    expected, score = case.expected_information(theta, True), case.score(theta, True)
    assert fit._design.compressed.is_sparse and fit.converged and not fit.singular
    assert score @ np.linalg.solve(expected, score) < 1e-7
    assert_allclose(fit.loglik, case.restricted_loglik(theta), rtol=1e-12)
    assert_allclose(fit.model.information(theta[:4], covariances=theta[4:]), expected, rtol=1e-6)
    errors, projection = case.v(theta * [0, 0, 1, 1, 0, 1]), case.projection(theta)
    assert_allclose(sparse_leverage(fit._design, fit._solution.working), 1 - np.diag(errors @ projection))
    links = case.v(theta * [1, 1, 0, 0, 1, 0])  # Of the rows with their own animals' effects.
    blups = fit.blups().set_index(["term", "level"])
    own = blups.loc[
        [(f"trait[{k}]|animal", str(a)) for k, a in zip(data["time"], data["animal"], strict=True)]
    ]
    assert_allclose(own["estimate"], links @ projection @ case.y, atol=1e-9)
    assert_allclose(own["reliability"], np.diag(links @ projection @ links) / np.diag(links), atol=1e-9)


def test_correlations_in_time_on_a_pedigree(forced, monkeypatch):
    data, known, related, same, x = traits(4, monkeypatch)
    model = nj.Model("y ~ ar1(0 + trait | animal)", data, residual="ar1(time | animal)", covariances=known)
    lags, y = np.abs(data["time"] - data["time"][:, None]), np.cos(np.arange(len(x)))
    case = Dense("", {"y": y}, np.ones((len(x), 1)), [related * 0.7**lags, same * (-0.3) ** lags], [], 2, {})
    assert model._design.compressed.is_sparse
    found = model.restricted_loglik([1.5, 0.8], y, structure=[0.7, -0.3])
    assert_allclose(found, case.restricted_loglik([1.5, 0.8]), rtol=1e-12)


def test_the_choice_follows_the_cost():
    rng, n = np.random.default_rng(0), 6000
    many, few = rng.permutation(n) % 1500, rng.permutation(n) % 100
    for other, expected in ((rng.permutation(n) % 600, True), (few, False), (many // 2, False)):
        model = nj.Model("y ~ (1 | a) + (1 | b)", {"a": many, "b": other})
        assert model._design.compressed.is_sparse == expected
    a, b = np.indices((400, 300)).reshape(2, -1)
    assert not nj.Model("y ~ (1 | a) + (1 | b)", {"a": a, "b": b})._design.compressed.is_sparse


def test_confounded_terms_are_refused(forced):
    data = example("crossed").data
    with pytest.raises(nj.InputError, match="'own' and 'animal' group the rows alike"):
        nj.Model("y ~ (1 | animal) + (1 | b) + (1 | own)", data)
    with pytest.raises(nj.InputError, match="already give each level of 'herd'"):
        nj.Model("y ~ herd + (1 | a) + (1 | herd)", data)


def test_aliased_columns_of_a_wide_x(forced):
    data = example("herds").data
    data |= {"region": pd.Categorical(np.asarray(data["herd"]) > 3), "year": 2e9 + data["x"]}
    model = nj.Model("y ~ year + herd + (1 | a)", data)
    assert not model._design.aliased
    with pytest.warns(nj.NestedjaxWarning, match=r"earlier columns: herd\[T.7\], x\."):
        nj.Model("y ~ I(2 * x) + region + herd + x + (1 | a)", data)


@pytest.mark.skipif(os.name == "nt", reason="sends a signal")
def test_an_interrupt_stops_a_fit(forced, monkeypatch, request):
    # A process that was started in the background inherits an ignored SIGINT.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    case, stopped, factor = example("pedigree"), [], equations.Point.__init__

    def interrupted(point, own, parameters):
        if own.progress.factorisations == 1 and not stopped:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            for _ in range(3000):
                if own.progress.stopped:
                    break
                threading.Event().wait(0.01)
            stopped.append(own.progress)
        factor(point, own, parameters)

    monkeypatch.setattr(equations.Point, "__init__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        nj.fit(case.formula, case.data, **case.options)
    assert stopped == [equations.Progress(1, False)]
