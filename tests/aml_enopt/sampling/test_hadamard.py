import numpy as np
import pytest
import scipy.linalg

from aml_enopt.sampling import hadamard

# The multiples of 4 up to 200 that neither construction nor a Kronecker product gives.
OUT_OF_REACH = (92, 116, 156, 172, 184, 188)


def test_every_order_in_reach_is_orthogonal_and_normalised():
    for order in [1, 2, *range(4, 201, 4), 244, 320, 344]:
        if order in OUT_OF_REACH:
            continue
        matrix = hadamard(order)
        assert np.array_equal(matrix.T @ matrix, order * np.eye(order)), order
        assert np.all(np.abs(matrix) == 1)
        assert np.all(matrix[0] == 1)
        assert np.all(matrix[:, 0] == 1)


def test_powers_of_two_agree_with_scipy():
    assert np.array_equal(hadamard(64), scipy.linalg.hadamard(64))


@pytest.mark.parametrize("order", [3, 6, *OUT_OF_REACH])
def test_other_orders_are_refused_with_the_next_one(order):
    with pytest.raises(ValueError, match=rf"order {order} can be built; the next order is \d+"):
        hadamard(order)


def test_a_caller_cannot_spoil_the_next_matrix():
    hadamard(12)[:] = 0
    assert hadamard(12).all()
