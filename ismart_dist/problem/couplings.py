"""Which coordinates the equation couples, found from a few hundred products with its Jacobians, whatever d is."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from .control import Stakes
from .functions import watch_values
from .probing import fixed_normals
from .problem import Problem

Product = Callable[[Tensor], Tensor]
"""v ↦ Mv, on (1, d) rows."""
LONGEST_CHAIN = 6
"""Coordinates that more links lie between are never paired."""
MOST_DIRECT = 6
"""Links of one coordinate: those of a lattice in space."""
NEGLIGIBLE = 1e-3
"""Of the largest singular value."""
COLOURS, ROUNDS = 48, 3
"""In each round the coordinates are dealt into colours. A link is read when no other of its row has its colour."""
MOST_READ = COLOURS // 3
"""Rows with more links belong to a dense block. Many of their links share a colour, and are not read."""


class Couplings(NamedTuple):
    pairs: np.ndarray
    """(2, E): i < j that are coupled, or near each other in the graph of those. Over time a coupling spreads along
    it."""
    links: np.ndarray
    """Likewise, those that are coupled themselves."""
    is_dense: bool = False
    """Whether some part couples all coordinates, or a large block of them."""
    is_full: bool = False
    """Whether it does so through more than a few means or factors, which a few ridges could hold."""


UNCOUPLED = Couplings(np.zeros((2, 0), int), np.zeros((2, 0), int))


def _transposed_jacobian(values: Tensor, leaf: Tensor) -> Product:
    if not values.requires_grad:
        return torch.zeros_like
    return lambda v: torch.autograd.grad(values, leaf, v, retain_graph=True, materialize_grads=True)[0]


def _hessian(value: Tensor, leaf: Tensor) -> Product:
    if not value.requires_grad:
        return torch.zeros_like
    return _transposed_jacobian(
        torch.autograd.grad(value.sum(), leaf, create_graph=True, materialize_grads=True)[0], leaf
    )


def _matrices(problem: Problem, t: Tensor, x: Tensor, u: Tensor, du: Tensor) -> Iterator[Callable[[], Product]]:
    """The Jacobian of μ, the Hessians of g and of f, σσᵀ, and the Jacobian of a controlled drift in ∇u."""

    def covariance(v: Tensor) -> Tensor:
        action = problem.diffusion.at(t, x.detach(), u)
        noise = v.new_zeros(1, problem.diffusion.noise_dim).requires_grad_()
        return action(torch.autograd.grad(action(noise), noise, v)[0])

    yield lambda: _transposed_jacobian(problem.mu(t, x, u, du.detach()), x)
    yield lambda: _hessian(problem.g(x), x)
    yield lambda: _hessian(problem.net_source(t, x, u, du.detach()), x)
    yield lambda: _hessian(problem.f(t, x.detach(), u, du), du)
    yield lambda: covariance
    if (control := problem.control) is not None:
        yield lambda: _transposed_jacobian(
            problem.mu(t, x.detach(), a=control.best(t, x.detach(), Stakes(du, u=u))), du
        )


def _links(product: Product, dim: int) -> sparse.csr_array | None:
    """The sizes of a sparse matrix's entries off its diagonal, or None if it is dense."""

    def times(v: np.ndarray) -> np.ndarray:
        return product(torch.from_numpy(v)[None])[0].detach().nan_to_num(0, 0, 0).numpy()

    rng, found = np.random.default_rng(0), sparse.csr_array((dim, dim))
    check = rng.uniform(1, 2, dim)
    if np.allclose(times(check), check * times(np.ones(dim)), rtol=1e-6, atol=0):
        return found
    for _ in range(1 if dim <= COLOURS else ROUNDS):
        order, entries, filled = rng.permutation(dim), [], 0
        for colour in range(min(COLOURS, dim)):
            members, probes = order[colour::COLOURS], np.zeros((3, dim))
            probes[:, members] = np.ones(len(members)), np.arange(len(members)), check[members]
            total, weighted, checked = map(times, probes)
            rows = np.flatnonzero(total)
            # With one link in this colour, the ratio is that link's place among the members.
            columns = members[(weighted[rows] / total[rows]).round().clip(0, len(members) - 1).astype(int)]
            single = np.isclose(checked[rows], total[rows] * check[columns], rtol=1e-6, atol=0) & (rows != columns)
            entries.append((np.abs(total[rows])[single], rows[single], columns[single]))
            filled += len(rows)
            if dim > COLOURS and colour == 3 and filled > 0.75 * 4 * dim:
                return None
        sizes, rows, columns = map(np.concatenate, zip(*entries))
        found = found.maximum(sparse.csr_array((sizes, (rows, columns)), (dim, dim)))
    return found


def _strongest(matrix: sparse.csr_array, most: int) -> sparse.csr_array:
    """The links that are among the `most` strongest of both their coordinates."""
    links = sparse.coo_array(matrix)
    order = np.lexsort((-links.data, links.row))
    order = order[links.row[order] != links.col[order]]
    sizes, rows, columns = links.data[order], links.row[order], links.col[order]
    kept = np.arange(len(rows)) - np.searchsorted(rows, rows) < most
    half = sparse.csr_array((sizes[kept], (rows[kept], columns[kept])), matrix.shape)
    return half.minimum(half.T)


def _has_high_rank(product: Product, dim: int) -> bool:
    """From a block off the diagonal, of COLOURS rows and columns: whether more than half its singular values count."""
    rows, columns = np.random.default_rng(0).permutation(dim)[: 2 * min(COLOURS, dim // 2)].reshape(2, -1)
    units = (torch.zeros(1, dim, dtype=torch.float64).index_fill_(1, torch.tensor(column), 1.0) for column in columns)
    sizes = torch.linalg.svdvals(torch.stack([product(unit)[0, rows].detach() for unit in units]).nan_to_num(0, 0, 0))
    return bool(sizes[len(sizes) // 2] > NEGLIGIBLE * sizes[0])


def _pairs_of(graph: sparse.csr_array) -> np.ndarray:
    return np.stack(sparse.triu(graph, 1).nonzero())


@torch.enable_grad()
def find_couplings(problem: Problem, t: Tensor, x: Tensor, u: Tensor, most: int) -> Couplings:
    """Measured at one point, with at most `most` pairs for a coordinate."""
    t, x, u = (part[:1].detach().cpu().double() for part in (t, x, u))
    du = fixed_normals(0, 1, problem.dim) / problem.dim**0.5
    graph, dense, full = sparse.csr_array((problem.dim, problem.dim)), False, False
    for make in _matrices(problem, t, x.requires_grad_(), u, du.requires_grad_()):
        with suppress(RuntimeError, TypeError), watch_values(False):  # such as a function with no second derivative
            if (links := _links(product := make(), problem.dim)) is None:
                dense, full = True, full or _has_high_rank(product, problem.dim)
            elif links.nnz:
                graph = graph + (links + links.T) / links.data.mean()
                dense = dense or bool(np.quantile((links != 0).sum(1), 0.9) > MOST_READ)
    if not graph.nnz:
        return UNCOUPLED._replace(is_dense=dense, is_full=full)
    direct, graph = _pairs_of(_strongest(graph, MOST_DIRECT)), _strongest(graph, most)
    graph = reach = graph / (3 * graph.sum(1).mean())  # so that each further link weakens a coupling
    for _ in range(LONGEST_CHAIN - 1):
        reach = _strongest(graph + reach @ graph + graph @ reach, most)
    return Couplings(_pairs_of(reach), direct, dense, full)
