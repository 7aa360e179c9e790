"""Paths that start beyond the cloud of the others, in search of a better valley.

Newton's method improves a feedback only where the network is fitted, and paths go only where the feedback leads. If
a ridge parts them from a cheaper valley, they never cross it, and their residual falls to zero at a wrong u. A target
is right wherever it starts. So a few paths start far out along the feedback or against it, and the network learns what
lies there.
"""

import torch
from torch import Tensor

from ..paths.linearise import Local
from ..paths.staged import Staged
from ..paths.streams import Streams

SHARE = 1 / 8
"""Of the fresh paths."""
REACH = 2.5
"""In units of the furthest trial path, which is about ten standard deviations of a normal cloud."""
DOUBT = 2.0
"""A scout's target counts as so many times as noisy as the others. It need only show which way is better: they then
follow, and make u accurate there."""


def send_scouts(staged: Staged, start: Local, fresh: Tensor, streams: Streams) -> tuple[Tensor, Tensor]:
    """The points of `start`, and which of them have been moved. None is moved out of the domain."""
    problem, x, pull = staged.problem, start.x, start.feedback
    assert pull is not None
    chance, share = streams.uniform(2).unbind(1)
    reach = REACH * staged.network.get_buffer("normalisation.limits")[0]
    length = (2 * share - 1) * reach / (pull / staged.scale).norm(dim=1)
    far = torch.addcmul(x, pull, length[:, None])
    goes = (chance < SHARE * fresh) & far.isfinite().all(1)
    if problem.walls is not None:
        goes &= problem.walls.distance(far) < 0
    return far.where(goes[:, None], x), goes


def scout_weights(error: Tensor, noise: Tensor) -> Tensor:
    """Beside other targets, which scatter by `noise`. What cannot be fitted far out must not spoil them."""
    return 1 / (DOUBT**2 + (error / noise).square())
