import pytest

import mylab.layers  # noqa: F401 (registers the layer)
import pdegcnn


@pytest.mark.parametrize("alpha", [0.55, 1.0])
def test_shapes_gradients_and_equivariance(alpha):
    pdegcnn.testing.check_layer("mylab", alpha=alpha)
