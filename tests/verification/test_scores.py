import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnss_tomo_gpu as gt
from gnss_tomo_gpu.inversion.priors import sounding_refractivity
from gnss_tomo_gpu.verification.scores import statistics, whiskers
from tests.scenarios import HOUR, NOON, hong_kong_slants, sounding


def test_box_plot_bounds_of_ding_2018():
    assert_allclose(whiskers(-0.527, 0.903), (-2.672, 3.048))


def test_statistics_worked_by_hand():
    found = statistics(np.array([10.0, 21, 29, 40, 60]), np.array([10.0, 20, 30, 40, 50]))
    expected = {"count": 5, "rmse": 20.4**0.5, "bias": 2, "sd": 16.4**0.5, "q1": 0, "median": 0, "q3": 1, "outliers": 1}
    assert found == pytest.approx(expected | {"correlation": 1190 / (1000 * 1462) ** 0.5, "relative_error_percent": 8})


def test_known_offsets_are_found_in_every_group():
    result, launch = gt.solve(hong_kong_slants(), "idw", geoid=0), sounding()
    profile = result["height"].copy(data=np.interp(result["height"], launch["height_m"], sounding_refractivity(launch)))
    for name, offset in {"wet_refractivity": 2, "wet_refractivity_first_guess": -5}.items():
        result[name] = 0 * result[name] + profile + offset
    result["ray_coverage"] = result["ray_coverage"] * 0 + (result["height"] > 5000)
    result["air_temperature"] = 0 * result["air_temperature"] + 301 - 0.006 * result["height"]
    strays = sounding(NOON + 3 * HOUR), sounding(station="far", place=(30, 114))
    with pytest.warns(gt.DataWarning, match="left out 2 soundings"):
        scores = gt.validate(result, pd.concat([launch, *strays]))
    assert set(scores["group"]) == {"overall", "layer", "day", "rays"}
    in_ppm = scores[scores["unit"] == "ppm"]
    assert_allclose(in_ppm["bias"], np.where(in_ppm["field"] == "solution", 2, -5), atol=0.15)
    by_part = scores[scores["field"] == "solution"].set_index("part")
    assert by_part.loc[["points", "not crossed", "1000 to 2000 m"], "count"].tolist() == [239, 101, 20]
    assert by_part.loc["integrated water vapour", "bias"] == pytest.approx(2 * 12 * 0.15, rel=0.06)


def test_scoring_against_the_prior_is_called_out():
    with pytest.warns(gt.DataWarning, match="not independent: KP"):
        gt.validate(gt.solve(hong_kong_slants(), "idw", sounding(), geoid=0), sounding())


def test_nothing_to_compare_is_an_error():
    with pytest.raises(gt.InputError, match="nothing to compare"):
        gt.validate(gt.solve(hong_kong_slants(), "idw", geoid=0), sounding(NOON + 9 * HOUR))


def test_density_is_scored_at_the_temperature_that_the_result_found_it_at():
    result = gt.solve(hong_kong_slants(), "idw", geoid=0)
    with_model = result.assign(
        model_temperature=0 * result["wet_refractivity"] + result["air_temperature"],
        air_temperature=result["air_temperature"] - 30,
    )
    expected, found = (gt.validate(field, sounding(), quantity="density")["rmse"] for field in (result, with_model))
    assert_allclose(found, expected, rtol=1e-5)
