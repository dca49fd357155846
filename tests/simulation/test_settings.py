"""What must not change a study: the user's settings of JAX, the cache, and the tier of the compiler."""

import math
import signal

import jax
import numpy as np
import pytest

import nestedjax as nj
from nestedjax.runtime.compiling import Compiled
from nestedjax.simulation import tiers
from nestedjax.simulation.replicate import shape_of
from nestedjax.simulation.requests import read_requests
from nestedjax.simulation.scenario_run import make_plans

MODEL = nj.Model("y ~ 1 + (1 | a)", nj.layout(a=6, rows=4))
TRUTH = nj.Params([0.0], [0.5, 1.0])


def small(**options):
    return nj.monte_carlo(MODEL, TRUTH, "anova", **({"replicates": 1000, "errors": "t(5)"} | options))


@pytest.mark.parametrize(
    "setting",
    [lambda: jax.threefry_partitionable(False), lambda: jax.set_mesh(jax.make_mesh((1,), ("mine",)))],
)
def test_the_users_settings_change_nothing(setting, tmp_path):
    expected = small()
    with setting():
        study = small(checkpoint=tmp_path / "checkpoint.json")
        assert study.to_dict() == expected.to_dict()
        assert study.estimates([5]).equals(expected.estimates([5]))
        np.testing.assert_array_equal(study.response(5), expected.response(5))
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_grid_of_designs_shares_one_program_and_gives_what_each_would_alone():
    layouts = [{"a": 4, "rows": 3}, {"a": 7, "rows": [1, 2, 2, 3, 5, 8, 9]}, {"a": 30, "rows": 2}]
    models = [nj.Model("y ~ 1 + (1 | a)", nj.layout(**own)) for own in layouts]
    options = {"replicates": 200, "tests": [{"parameter": "Intercept", "method": "wald"}]}
    study = nj.monte_carlo(models, TRUTH, ["ml", "anova", "reml"], **options)
    assert len({shape_of(plan.program) for plan in study._plans}) == 1
    assert study._plans[0].program._alike() == [[0, 2]]
    for number in range(2):
        y, each = study.response(7, scenario=number), study.estimates([7], scenario=number)
        for method in ("ml", "anova", "reml"):
            fit = nj.fit("y ~ 1 + (1 | a)", {**nj.layout(**layouts[number]), "y": y}, method)
            found = each[(each.method == method) & each.procedure.isna()].estimate
            np.testing.assert_allclose(found, [*fit.coef.values(), *fit.variances.values()], atol=1e-7)


def test_a_long_study_is_not_padded():
    assert small(errors="normal")._plans[0].program.source.problem.padded
    requests = read_requests("anova", (), (), (), None)
    (plan,) = make_plans([nj.Scenario(MODEL, TRUTH)], requests, 0, 10**7)
    assert not plan.program.source.problem.padded


def test_the_tier_follows_from_the_study_alone():
    (plan,) = small()._plans

    def tuned_from(scenarios, replicates, may_stop=False):
        return tiers.with_tiers([plan] * scenarios, replicates, may_stop)[0].tuned_from

    assert [tuned_from(1, 10**4), tuned_from(1, 10**7), tuned_from(1000, 10**4)] == [math.inf, 0, 0]
    assert [tiers.with_tiers([plan] * n, 10**4, False)[0].tier for n in (1, 40)] == ["quick", "lean"]
    assert 10**4 < tuned_from(1, 10**8, may_stop=True) < 10**6


@pytest.mark.filterwarnings("ignore:1 of 1 scenarios stopped")
def test_each_replicate_has_its_tier_wherever_calls_begin(monkeypatch):
    def marked(self, tier):
        run = at(self, "quick")
        return lambda *args, **kwargs: jax.tree.map(
            lambda part: np.asarray(part) + 1e6 * (tier == "tuned"), run(*args, **kwargs)
        )

    at = Compiled.at
    monkeypatch.setattr(Compiled, "at", marked)
    monkeypatch.setattr(tiers, "_MANY", 300)
    study = small(mcse={"bias": 1e-9})
    each = study.estimates().query("parameter == 'a'")
    assert each.replicate[each.estimate > 1e5].tolist() == list(range(300, 1000))
    assert study.to_dict()["results"][1]["mean"] == pytest.approx(each.estimate.mean())
