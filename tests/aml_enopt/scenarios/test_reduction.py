import numpy as np
import pytest

from aml_enopt.scenarios.base import Sample
from aml_enopt.scenarios.reduction import representatives


def test_each_cluster_gets_one_representative_with_its_weight():
    places = np.array([[0.0], [0.1], [0.2], [5.0], [5.1], [20.0]])
    sample = Sample((10, 11, 12, 13, 14, 15), np.array([0.1, 0.2, 0.1, 0.25, 0.15, 0.2]))
    reduced = representatives(sample, places, 3)
    assert np.digitize(reduced.keys, [13, 15]).tolist() == [0, 1, 2]
    assert reduced.weights == pytest.approx([0.4, 0.4, 0.2])


def test_scenarios_that_start_alike_share_their_weight_evenly():
    reduced = representatives(Sample((0, 1, 2), np.full(3, 1 / 3)), np.ones((3, 2)), 2)
    assert reduced.weights == pytest.approx([0.5, 0.5])
