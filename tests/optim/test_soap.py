"""SOAP's change of basis."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ismart_dist.optim.soap import FIRST_REFRESH, Soap


def descend(weight, slope, steps, rate):
    optimizer = Soap([weight])
    for step in range(steps):
        optimizer.param_groups[0]["lr"], weight.grad = rate * (1 - step / steps), slope(weight.detach())
        optimizer.step()
    return optimizer.state[weight]


@settings(max_examples=10)
@given(st.integers(2, 6), st.integers(2, 6), st.integers(0, 1000))
def test_a_new_basis_diagonalises_the_covariances_and_keeps_the_momentum(rows, columns, seed):
    generator, momentum = torch.Generator().manual_seed(seed), torch.zeros(rows, columns)

    def slope(_):
        gradient = torch.randn(rows, columns, generator=generator).cumsum(0).cumsum(1)
        momentum.lerp_(gradient, 0.1)
        return gradient

    state = descend(torch.nn.Parameter(torch.zeros(rows, columns)), slope, 2 * FIRST_REFRESH, 0.1)
    assert torch.allclose(state["left_basis"] @ state["mean"] @ state["right_basis"].T, momentum, atol=1e-4)
    for side in ("left", "right"):
        turned = state[f"{side}_basis"].T @ state[side] @ state[f"{side}_basis"]
        assert (turned - turned.diag().diag()).norm() < 1e-4 * turned.norm()
