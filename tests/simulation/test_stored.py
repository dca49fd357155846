"""Checkpoints and saved results."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import nestedjax as nj
from nestedjax.simulation.monte_carlo import monte_carlo
from nestedjax.simulation.spec import read_spec
from nestedjax.simulation.study import Study

STORED = Path(__file__).with_name("stored")
MODEL = nj.Model("y ~ 1 + (1 | a)", nj.layout(a=6, rows=4))
STUDY = {
    "model": MODEL,
    "truth": [nj.Params([0], [a, 1]) for a in (0, 1)],
    "methods": "anova",
    "replicates": 1000,
}


def interrupt_after(count):
    def progress(done, total):
        if done > count:
            raise KeyboardInterrupt

    return progress


@pytest.fixture
def checkpoint(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        monte_carlo(**STUDY, checkpoint=tmp_path / "c.json", progress=interrupt_after(1200))
    return tmp_path / "c.json"


def test_an_interrupted_study_resumes_where_it_was_to_the_same_result(checkpoint):
    seen = []
    resumed = monte_carlo(**STUDY, checkpoint=checkpoint, progress=lambda done, total: seen.append(done))
    assert 1200 < seen[0] < seen[-1] == 2000
    assert resumed.to_dict() == monte_carlo(**STUDY).to_dict()


@pytest.mark.parametrize(
    ("changes", "part"),
    [
        ({"seed": 1}, "seed"),
        ({"replicates": 1001}, "replicates"),
        ({"truth": [nj.Params([0], [a, 1]) for a in (0, 1.5)]}, "truth"),
        ({"model": nj.Model("y ~ 1 + (1 | a)", nj.layout(a=6, rows=[3, 5, 4, 4, 4, 4]))}, "designs"),
        ({"methods": {"method": "anova", "name": "anova", "truncate": True}}, "methods"),
        ({"errors": "t(5)"}, "laws"),
        ({"dtype": "float32"}, "dtype"),
    ],
)
def test_a_checkpoint_of_another_study_is_refused_and_kept(checkpoint, changes, part):
    before = checkpoint.read_bytes()
    with pytest.raises(
        nj.InputError, match=rf"c\.json' belongs to another study, which differs in its {part}"
    ):
        monte_carlo(**{**STUDY, **changes}, checkpoint=checkpoint)
    assert checkpoint.read_bytes() == before


def test_a_changed_function_is_noticed(tmp_path):
    def estimator(y):
        return {"Intercept": shrinkage * y.mean()}

    own = {**STUDY, "methods": estimator, "checkpoint": tmp_path / "c.json"}
    shrinkage = 1.0
    monte_carlo(**own)
    shrinkage = 0.9
    with pytest.raises(nj.InputError, match="differs in its functions"):
        monte_carlo(**own)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1]", "damaged"),
        (lambda text: text.replace('"1000.0"', '"1001.0"', 1), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2"),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_kept(checkpoint, damage, message):
    damaged = damage(checkpoint.read_text())
    checkpoint.write_text(damaged)
    with pytest.raises(nj.InputError, match=rf"c\.json' .*{message}"):
        monte_carlo(**STUDY, checkpoint=checkpoint)
    assert checkpoint.read_text() == damaged


def test_a_checkpoint_of_version_1_resumes_to_the_results_of_version_1(tmp_path):
    """This also holds a seed to its replicates, from release to release."""
    spec, seen = read_spec(STORED / "spec.toml"), []
    resumed = monte_carlo(
        spec.scenarios,
        **spec.options,
        checkpoint=shutil.copy(STORED / "checkpoint_v1.json", tmp_path),
        progress=lambda done, total: seen.append(done),
    )
    stored = Study.load(STORED / "results_v1.json")
    assert seen[0] == 1256
    assert str(resumed) == str(stored)
    numbers = ["value", "mcse"]
    np.testing.assert_allclose(resumed.to_frame()[numbers], stored.to_frame()[numbers], rtol=1e-9)
    with pytest.raises(nj.InputError, match="has no replicates"):
        stored.estimates()


def test_other_files_are_not_taken_for_results(tmp_path):
    with pytest.raises(nj.InputError, match="holds no study's results"):
        Study.load(STORED / "checkpoint_v1.json")
    later = json.loads((STORED / "results_v1.json").read_text()) | {"version": 2}
    (tmp_path / "later.json").write_text(json.dumps(later))
    with pytest.raises(nj.InputError, match="version 2"):
        Study.load(tmp_path / "later.json")
