import pytest
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

import torch_iip as iip

SIZE = 12
TRIDIAGONAL = torch.ones(SIZE, SIZE).triu(-1).tril(1)


def transport(u, source):
    padded = pad(u, (1, 1))
    return 3 * u + u**3 - 1.5 * padded[:-2] - 0.5 * padded[2:] - source


@pytest.mark.parametrize("adjoint", [iip.Direct(), iip.Landweber(max_iter=2000, tol=1e-12)])
@pytest.mark.parametrize("jacobian", [1, TRIDIAGONAL.to_sparse(), TRIDIAGONAL.numpy(), "matrix-free"], ids=type)
def test_every_structure_gives_the_derivatives_of_the_dense_solve(jacobian, adjoint):
    source = torch.linspace(0, 1, SIZE, dtype=torch.float64, requires_grad=True)

    def derivatives(**options):
        u = iip.implicit_solve(transport, torch.zeros_like(source), source, **options)
        (first,) = torch.autograd.grad(u.square().sum(), source, create_graph=True)
        return u, first, *torch.autograd.grad(first.square().sum(), source)

    assert_close(derivatives(jacobian=jacobian, adjoint=adjoint), derivatives())


@pytest.mark.parametrize("jacobian", [1, "matrix-free"])
def test_a_hundred_thousand_unknowns_fit_in_memory(jacobian):
    source = torch.full((100_000,), 2.0, dtype=torch.float64, requires_grad=True)
    u = iip.implicit_solve(transport, torch.ones_like(source), source, jacobian=jacobian)
    u.sum().backward()
    # Far from the ends, u + u**3 = source.
    assert (u[50_000].item(), source.grad[50_000].item()) == pytest.approx((1, 0.25))


@pytest.mark.parametrize(
    ("size", "jacobian", "message"),
    [(5, 0, "outside"), (5, "banded", "bandwidth"), (5, TRIDIAGONAL, r"\(5, 5\)"), (10**5, "dense", "large")],
)
def test_a_structure_that_does_not_fit_is_refused(size, jacobian, message):
    with pytest.raises(iip.InputError, match=message):
        iip.implicit_solve(transport, torch.zeros(size), 1.0, jacobian=jacobian)
