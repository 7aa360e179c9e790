"""Fused loops against torch's own operators."""

import math
import os

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

from ismart_dist.problem.modes import default_dtype
from ismart_dist.runtime import Stager
from ismart_dist.runtime.staging.fusion import formulas, fused, library, products
from ismart_dist.runtime.staging.recording import NotCompiled, record

SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 30.0, -200.0, 1e-20, math.inf, -math.inf, math.nan]
aten = torch.ops.aten


def normals(*shape, seed=0, dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def fuse(function, *inputs):
    return fused(record(function, inputs, undoable=True)[1], inputs)


def assert_same(program, function, *inputs, tolerance=2e-5):
    for index, pair in enumerate(zip(program(*inputs), function(*inputs), strict=True)):
        torch.testing.assert_close(*pair, equal_nan=True, rtol=tolerance, atol=tolerance, msg=f"{index}: {{}}".format)


def entrywise(x, y):
    names = "exp log sin cos log1p expm1 tanh atan erf erfc sqrt rsqrt floor ceil abs neg reciprocal sigmoid relu"
    names += " sinh cosh round"
    found = [getattr(torch, name)(x) for name in [*names.split(), "sign", "sgn", "isnan", "isinf", "nan_to_num"]]
    names = "add sub mul div maximum minimum clamp_min clamp_max pow gt ge lt le eq ne"
    found += [getattr(torch, name)(x, y) for name in names.split()]
    found += [x.nan_to_num(0, 0, 0) ** power for power in (0, 1, 2, 3, -1, 0.5, 1.5, -2, 0.3)]
    found += [x.add(y, alpha=-3), 2 - x, x.addcmul(y, y, value=0.3), x.addcdiv(y, x), x.clamp(-1, 0.7), 3**x]
    found += [x.nan_to_num(7, 8, 9), x.copysign(y.nan_to_num(1.0)), x.where(y > 0, 2.0), x.masked_fill(y < 0, 4.0)]
    found += [x.lerp(y, 0.2), x.lerp(y, 0.9), (x > 0) & ~(y > 0) | (x == y) ^ (y < 1), (x > 0) * y, x.bool()]
    found += [aten.sigmoid_backward(x, y), aten.tanh_backward(x, y), aten.threshold_backward(x, y, 0.5)]
    whole = x.nan_to_num(0, 0, 0).long()
    divisor = y.nan_to_num(1, 7, -7).long()
    divisor = divisor + (divisor == 0)
    found += [whole // divisor, whole % divisor, whole % 3]
    return [*found, functional.silu(x), (whole * (2**62 + 1) ^ whole >> 1) & 255, whole / 2, whole.clamp(0, 3) > 0.5]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_formula_is_torchs_also_at_zeros_infinities_and_nans(dtype):
    x, y = torch.cartesian_prod(*[torch.tensor(SPECIAL, dtype=dtype)] * 2).T.contiguous()
    program = fuse(entrywise, *normals(2, len(x), dtype=dtype))
    assert_same(program, entrywise, x, y)
    assert program.kernels < 10


@pytest.mark.parametrize("shape", [(96, 3), (12, 24)])
def test_extremes_and_their_places_are_torchs_also_at_ties_infinities_and_nans(shape):
    def extremes(x):
        found = [(x > 0).any(1), (x > -300).all(1), x.any(0), x.amax((0, 1))]
        for axis in (0, 1):
            found += [x.amax(axis), x.amin(axis, True), *x.max(axis), x.argmin(axis), x.logsumexp(axis)]
        return found

    program = fuse(extremes, normals(*shape))
    assert program.calls == 1
    for count in (3, len(SPECIAL) - 1, len(SPECIAL)):
        places = torch.randint(count, shape, generator=torch.Generator().manual_seed(count))
        assert_same(program, extremes, torch.tensor(SPECIAL)[places])


def test_a_place_beyond_the_ends_of_a_table_gives_no_number():
    table = torch.tensor([1.0, 2.0, 3.0])
    program = fuse(lambda x: [table[x.long()]], torch.zeros(4))
    (found,) = program(torch.tensor([2.0, 3.0, -3.0, -4.0]))
    torch.testing.assert_close(found, torch.tensor([3.0, math.nan, 1.0, math.nan]), equal_nan=True)


CHANGES = {
    "transpose": lambda x: x.T,
    "slice": lambda x: x[len(x) // 3 :],
    "every other": lambda x: x[:, ::2],
    "reshape": lambda x: x.reshape(x.shape[::-1]),
    "centre": lambda x: x - x.mean(0),
    "normalise": lambda x: x / (1 + x.norm(dim=1, keepdim=True)),
    "total": lambda x: x.sin() + x.sum() / x.numel(),
    "join": lambda x: torch.cat([x.cos(), x[:, :1], x], 1),
    "stack": lambda x: torch.stack([x, 2 * x], 1).flatten(0, 1),
    "pad": lambda x: functional.pad(x, (1, 2, 0, 1), value=0.5),
    "roll": lambda x: x.roll(2, 1) * x,
    "repeat": lambda x: x.repeat(2, 1),
    "thin product": lambda x: x @ normals_like(x, 3),
    "product": lambda x: torch.addmm(x[:, :1], x, normals_like(x, 9), alpha=0.5),
    "stacked product": lambda x: (x.expand(3, -1, -1) @ normals_like(x, 7).repeat(3, 1, 1)).sum(0),
    "vector": lambda x: x * (x @ x[0].tanh())[:, None] / (1 + x[0] @ x[0]),
    "gather": lambda x: x.gather(1, (7 * x.abs()).long() % x.shape[1]),
    "scatter": lambda x: x.new_zeros(len(x), 4).scatter_add(1, (7 * x.abs()).long() % 4, x),
    "select rows": lambda x: x.index_select(0, torch.arange(len(x) + 2) * 3 % len(x)),
    "add columns": lambda x: x.index_add(1, torch.arange(x.shape[1]) // 2, x.cos()),
    "index": lambda x: x[:, torch.tensor([0, -1, 0])][torch.arange(len(x) + 1) % len(x) - 1],
    "flip": lambda x: x.flip(1),
    "largest": lambda x: x * x.amax(1, keepdim=True).tanh() + x.amin(0),
    "largest and its place": lambda x: x * x.max(1).values[:, None].tanh() + x.min(0, keepdim=True).values,
    "soft maximum": lambda x: x - x.logsumexp(1, keepdim=True) / 2,
    "torch's own": lambda x: x.cumsum(1).sort(0).values / x.shape[1],
    "in place": lambda x: (x + 1).mul_(x).tanh_(),
}


def normals_like(x, columns):
    return torch.arange(x.shape[1] * columns).view(-1, columns).sin() / x.shape[1] ** 0.5


@settings(max_examples=20)
@given(
    st.lists(st.sampled_from(sorted(CHANGES)), min_size=4, max_size=7),
    st.sampled_from([1, 5, 64, 100]),
    st.sampled_from([1, 3, 17]),
)
def test_a_chain_of_views_sums_and_products_and_its_gradient_are_torchs(names, rows, columns):
    def chain(x):
        y = leaf = x.detach().requires_grad_()
        for name in names:
            y = CHANGES[name](y)
        return [y.detach(), *torch.autograd.grad(y.sin().sum(), leaf)]

    first, second = (normals(rows, columns, seed=seed, dtype=torch.float64) for seed in (0, 1))
    with default_dtype(torch.float64):
        assert_same(fuse(chain, first), chain, second, tolerance=1e-8)


@settings(max_examples=25)
@given(
    st.tuples(*[st.sampled_from([5, 7, 8, 13, 16, 33, 70])] * 3),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
    st.sampled_from([torch.float32, torch.float64]),
    st.sampled_from([16, 32, 64]),
)
def test_products_of_any_size_and_layout_are_torchs_at_every_width_of_vector(sizes, kinds, dtype, vector_bytes):
    (rows, terms, columns), (stack, *transposed) = sizes, kinds
    shapes = [
        (3,) * stack + pair[:: -1 if own else 1] for pair, own in zip([(rows, terms), (terms, columns)], transposed)
    ]
    held = [normals(*shape, seed=seed, dtype=dtype) for seed, shape in enumerate(shapes)]
    left, right = (part.mT if own else part for part, own in zip(held, transposed))

    def product(x):
        return [left @ right * x]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(products, "vector_bytes", lambda: vector_bytes)
        program = fuse(product, one := torch.ones((), dtype=dtype))
    assert_same(program, product, one)
    assert program.calls == 1


def test_a_loop_that_recurs_is_compiled_once(monkeypatch):
    def chain(x, links):
        for _ in range(links):
            x = (x - x.mean(0)).atan().erf()
        return [x]

    x = normals(23, 3)
    fuse(lambda x: chain(x, 3), x)
    monkeypatch.setattr(library, "_library_of", None)
    assert_same(fuse(lambda x: chain(x, 9), x), lambda x: chain(x, 9), x)


def test_threads_change_no_bit_and_a_long_sum_keeps_its_digits():
    def sums(x):
        return [(x * x + 1).exp().log().sum(1), (x * x + 1).sqrt().mean(0)]

    x, found = normals(8, 200_000), []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        try:
            found.append(fuse(sums, x)(x))
        finally:
            torch.set_num_threads(1)
    assert all(map(torch.equal, *found))
    torch.testing.assert_close(found[0][0].double(), sums(x.double())[0], rtol=2e-7, atol=0)


def test_captured_tensors_are_read_live_and_written_once_a_call():
    mean, last, weight, stager = torch.zeros(9), torch.zeros(9), torch.ones(9), Stager(compiles=True, repeatable=True)

    def update(x):
        last.copy_(mean)
        return mean.add_(x * weight) + last

    staged = stager.stage("update", update)
    for count in range(1, 10):
        weight += 1
        assert (staged(torch.ones(9)) == count * (count + 2) - 1).all() and (mean - last == count + 1).all()
    assert stager.compiled["update"] == 1


def test_a_wrong_formula_is_found_and_the_function_is_replayed(monkeypatch):
    monkeypatch.setitem(formulas.OF_REALS, "sin", "m_cos({self})")
    said, total, x = [], torch.zeros(30), normals(30)
    stager = Stager(compiles=True, repeatable=True, report=said.append)
    staged = stager.stage("sum", lambda x: total.add_(x.sin()) * 1)
    assert [torch.equal(staged(x), count * x.sin()) for count in (1, 2)] == [True, True]
    assert len(said) == 1 and "differ" in said[0] and not stager.compiled


def test_a_change_in_place_that_another_view_would_show_is_refused():
    def aliased(x):
        y = x + 1
        y[:2].mul_(2)
        return [y]

    with pytest.raises(NotCompiled, match="in place"):
        fuse(aliased, normals(4))


def test_other_numbers_need_no_compiler_and_old_libraries_go(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(library, "MOST_KEPT", 2)
    x = normals(11)
    for function in (torch.cos, torch.exp, lambda x: x * 0.3):
        fuse(lambda x: [function(x)], x)  # noqa: B023
    assert len(list(library.cache_folder().iterdir())) == 2 and library.cache_folder().stat().st_mode & 0o77 == 0
    monkeypatch.setenv("PATH", os.devnull)
    assert torch.equal(fuse(lambda x: [x * 0.7], x)(x)[0], x * 0.7)
    with pytest.raises(NotCompiled, match="no C compiler"):
        fuse(lambda x: [x.tanh()], x)


@pytest.mark.parametrize(("seconds_left", "fusions"), [(0.0, 0), (math.inf, 1)])
def test_a_function_is_only_replayed_if_no_time_is_left_to_win_back_its_fusing(seconds_left, fusions):
    stager, x = Stager(compiles=True), normals(9)
    stager.seconds_left, staged = seconds_left, stager.stage("double", lambda x: 2 * x)
    assert all(torch.equal(staged(x), 2 * x) for _ in range(40))
    assert (stager.recorded["double"], stager.compiled["double"]) == (1, fusions)
