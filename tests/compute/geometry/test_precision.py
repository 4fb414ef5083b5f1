import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gnss_tomo_gpu as gt
from tests import cases


def test_the_cpu_keeps_to_float64():
    points, nodes = np.random.default_rng(0).random((2, 50, 2))
    assert_array_equal(gt.idw_weights(points, nodes, precision="float32")[1], gt.idw_weights(points, nodes)[1])


@pytest.mark.parametrize(
    ("nodes", "precision", "cause"),
    [
        (cases.grid(3, 3, 10.0) + 5e6, "float32", "cannot tell apart nodes 10 apart at 5e.06 from the origin"),
        (cases.grid(3, 3, 1e-9), "float32", "the spacing of the nodes is 1e-09"),
        (cases.grid(3, 3, 1e12), "float32", "the largest coordinate of a node is 2e.12"),
        (cases.grid(3, 3), "half", "precision must be one of float64, float32"),
    ],
)
def test_float32_is_refused_where_it_would_not_do(nodes, precision, cause):
    with pytest.raises(gt.InputError, match=cause):
        gt.idw_weights([[0, 0]], nodes, precision=precision)
    with pytest.raises(gt.InputError, match=cause):
        gt.design_matrix([[0, 0, 0]], [[0, 0, 1]], gt.NodeMesh([0, 1], [nodes] * 2), precision=precision)
