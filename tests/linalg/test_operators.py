import pytest
import torch
from torch.testing import assert_close

from torch_iip.linalg.bidiagonal import BlockBidiagonal
from torch_iip.linalg.dense import Dense


@pytest.fixture(params=[(1, 2, 2), (6, 1, 1), (4, 3, 3), (4, 6, 2)], ids=str)
def blocks(request):
    steps, n, r = request.param
    torch.manual_seed(0)
    # The large entries lie off the diagonal, so that the solves have to pivot.
    diagonal = 0.3 * torch.randn(2, steps, n, n, dtype=torch.float64) + 3 * torch.eye(n).flip(0)
    lower = 0.5 * torch.randn(2, steps - 1, n, r, dtype=torch.float64)
    matrix = torch.stack([torch.block_diag(*sample) for sample in diagonal])
    for k in range(1, steps):
        matrix[:, k * n : (k + 1) * n, k * n - r : k * n] = lower[:, k - 1]
    return diagonal, lower, matrix


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("kind", ["compiled", "torch", "dense"])
def test_operators_act_like_their_matrices(blocks, kind, transposed):
    diagonal, lower, matrix = blocks
    operator = Dense(matrix) if kind == "dense" else BlockBidiagonal(diagonal, lower, kind == "compiled")
    matrix = matrix.mT if transposed else matrix
    x = torch.randn(matrix.shape[:2], dtype=torch.float64)
    rhs = (matrix @ x[..., None])[..., 0]
    assert_close(operator.matvec(x, transposed), rhs)
    assert_close(operator.solve(rhs, transposed), x)
    assert (operator.norm_bound() >= torch.linalg.matrix_norm(matrix, 2)).all()
    assert_close(operator.landweber(rhs, torch.zeros_like(x), 5000, 1e-12, transposed).solution, x)


@pytest.mark.parametrize("transposed", [False, True])
def test_truncated_landweber_is_the_same_compiled_and_in_torch(blocks, transposed):
    diagonal, lower, matrix = blocks
    rhs, start = torch.randn(2, *matrix.shape[:2], dtype=torch.float64)
    compiled, plain = (
        BlockBidiagonal(diagonal, lower, choice).landweber(rhs, start, 5, 0.0, transposed) for choice in (True, False)
    )
    assert_close(compiled, plain)


def test_a_singular_matrix_spoils_only_its_own_sample():
    matrices = torch.tensor([[[1.0, 2.0], [2.0, 4.0]], [[1e-20, 0.0], [0.0, 1.0]]], dtype=torch.float64)
    x = Dense(matrices).solve(torch.ones(2, 2, dtype=torch.float64))
    assert x.isfinite().tolist() == [[False, False], [True, True]]
