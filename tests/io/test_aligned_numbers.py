import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gnss_tomo_gpu.io.formats.aligned_numbers import parse_aligned


@pytest.fixture(autouse=True)
def even_for_a_few_lines(monkeypatch):
    monkeypatch.setattr("gnss_tomo_gpu.io.formats.aligned_numbers.FEWEST_LINES", 1)


def test_it_gives_the_bits_that_float_gives():
    values = np.random.default_rng(0).normal(size=(2000, 3)) * [1e4, 1e-3, 30]
    lines = [f"{a:14.6f} {b:11.8f}{c:7.1f}".encode() for a, b, c in values]
    assert_array_equal(
        parse_aligned(np.array(lines, "S40")), [[float(word) for word in line.split()] for line in lines]
    )


@pytest.mark.parametrize(
    "line",
    [
        "1 2.5  3.0",
        "1-2.5  3.0",
        " 12.5  3.",
        " 12.5  3.01",
        " 12.5-13.0",
        " 1e.5  3.0",
        "--2.5  3.0",
        "- 2.5  3.0",
        "",
    ],
)
def test_any_other_shape_is_left_to_the_general_parser(line):
    assert parse_aligned(np.array([" 12.5  3.0", line], "S20")) is None
