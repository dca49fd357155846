"""The outside cases with structured covariances, by the rules of their README."""

import json
import os
from pathlib import Path

import numpy as np
import pytest

import nestedjax as nj

FOLDER = Path(os.environ.get("NESTEDJAX_REFERENCE", Path(__file__).parents[3] / "shared" / "reference"))
FOLDER /= "structured"
CASES = json.loads((FOLDER / "cases.json").read_text()) if FOLDER.is_dir() else []


@pytest.mark.filterwarnings("ignore::nestedjax.NestedjaxWarning")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_a_case(case):
    known = {case["pedigree_term"]: nj.pedigree(FOLDER / case["pedigree"])} if case["pedigree"] else None
    fit = nj.fit(
        case["formula"], FOLDER / case["file"], case["method"], residual=case["residual"], covariances=known
    )
    assert fit.converged and fit.n_obs == case["n_obs"]
    assert fit.loglik == pytest.approx(case["loglik"], abs=1e-4)
    assert fit.se == pytest.approx(case["se"], rel=2e-3)
    gaps = [(fit.coef[name] - value) / case["se"][name] for name, value in case["coef"].items()]
    assert np.abs(gaps).max() < 2e-3
    for name, df in case.get("satterthwaite_df", {}).items():
        assert fit.test(name, of="coef").df == pytest.approx(df, rel=5e-3)
