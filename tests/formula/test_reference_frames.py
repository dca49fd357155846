"""The outside reference cases give the right rows and names."""

import json

import numpy as np
import pytest

from nestedjax.errors import InputError
from nestedjax.formula.frame import build_frame


def cases(reference, folder):
    listed = json.loads((reference / folder / "cases.json").read_text())
    listed = listed["cases"] if isinstance(listed, dict) else listed
    return {(case["file"], case["formula"]): case for case in listed}.values()


@pytest.mark.parametrize("folder", ["hard", "lme4"])
def test_rows_and_names(reference, folder):
    for case in cases(reference, folder):
        if "error" in case:
            continue
        frame = build_frame(case["formula"], reference / folder / case["file"], weights=case.get("weights"))
        assert (len(frame.y), frame.n_dropped) == (case["n_obs"], case["n_dropped"]), case["name"]
        if "coef" in case:
            assert [name for name in frame.coef_names if name in case["coef"]] == list(case["coef"])
            n_coef = len(case["coef"])
            assert n_coef == len(frame.coef_names) or n_coef == np.linalg.matrix_rank(frame.x)
        assert {name for term in frame.terms for name in term.names} | {"residual"} == set(case["variances"])
        has_note = case["n_dropped"] > 0 or case["file"] == "shuffled_text_labels.csv"  # in two letter cases
        assert len(frame.notes) == has_note, frame.notes
        for term in frame.terms:
            first = list(case.get("ranef", {}).get(term.group, ()))
            assert list(term.levels[: len(first)]) == first


@pytest.mark.parametrize("name", ["infinite_response", "infinite_covariate", "all_missing"])
def test_bad_columns_are_named(reference, name):
    (case,) = [case for case in cases(reference, "hard") if case["file"] == f"error_{name}.csv"]
    with pytest.raises(InputError, match=case["error"]):
        build_frame(case["formula"], reference / "hard" / case["file"])
