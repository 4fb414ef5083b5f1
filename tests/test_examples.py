"""The scripts in examples/ run, and show what they say."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


def rmse(comparison, scheme, field="solution"):
    return comparison.scores.set_index(["part", "scheme", "field"]).sort_index().loc[("points", scheme, field), "rmse"]


CLAIMS = {
    "first_field": lambda scores, **_: scores["rmse"][0] < scores["rmse"][1],
    "comparison": lambda comparison, **_: comparison.differences["low"].notna().all(),
    "own_solver": lambda comparison, **_: rmse(comparison, "LSQR") < rmse(comparison, "LSQR", "first guess"),
    "insar_correction": lambda true_mm, predicted_mm, **_: (true_mm - predicted_mm).std() < 0.5 * true_mm.std(),
    "kernels": lambda solved, misfit, **_: solved.residual_norm < 0.05 * misfit,
}


@pytest.mark.parametrize("name", [path.stem for path in sorted(EXAMPLES.glob("*.py"))])
def test_an_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    assert CLAIMS[name](**runpy.run_path(str(EXAMPLES / f"{name}.py")))
    assert name == "kernels" or Path(f"{name}.png").stat().st_size > 10_000
