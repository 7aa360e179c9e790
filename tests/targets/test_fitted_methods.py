"""The paper's methods with nothing else set. Errors at full length are in docs/presets.md."""

import pytest
import torch
from helpers import long, relative, small_problem, streams
from hypothesis import given
from hypothesis import strategies as st

from ismart_dist import Problem, regions, solve
from ismart_dist.paths.streams import Streams
from ismart_dist.runtime import devices
from ismart_dist.training import Settings
from ismart_dist.training.paper import effort
from ismart_dist.training.paper.starts import STOPS, Starts, along_characteristics, by_turns, resampled
from ismart_dist.training.trainer import first_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")
QUIET = {"output.progress": False, "device": "cpu"}
CPU = torch.device("cpu")


def front(dim, in_source=False, length=1.0, duration=1.0, size=1.0, origin=0.0):
    """A front of Burgers' equation that travels 1.5 times its width, in the given units."""

    def exact(t, x):
        return size * torch.sigmoid((x - origin).sum(-1) / (length * dim**0.5) * 3 + 4.5 * (0.5 - t / duration))

    speed = 3 * length / (duration * size * dim**0.5)
    term = {"source": lambda u, du: -speed * u * du.sum(-1)} if in_source else {"drift": lambda u: speed * u}
    region, sigma = regions.Gaussian(origin, length), length / duration**0.5
    return Problem(dim, duration, lambda x: exact(duration, x), diffusion=sigma, region=region, **term), exact


@pytest.mark.parametrize(
    ("method", "in_source", "dim", "steps", "most"),
    [
        ("I", False, 4, 500, 0.1),
        *(long(method, way, 20, 4000, 3e-2) for method in ("I", "II", "III") for way in (False, True)),
    ],
)
@pytest.mark.long
def test_a_burgers_front_is_solved(method, in_source, dim, steps, most):
    problem, exact = front(dim, in_source)
    x = problem.region.sample(500, dim)
    assert relative(solve(problem, steps=steps, method=method, settings=QUIET)(0.0, x), exact(0.0, x)) < most


@pytest.mark.parametrize("method", [long("I"), long("II"), "III"])
def test_units_and_offsets_change_nothing(method):
    def values(length, duration, size, origin):
        problem, _ = front(3, True, length, duration, size, origin)
        solution = solve(problem, steps=12, method=method, dtype="float64", settings=QUIET | {"batch.starts": 16})
        return solution(0.2 * duration, origin + length * streams(20).normal(3)) / size

    torch.testing.assert_close(values(1.0, 1.0, 1.0, 0.0), values(50.0, 1e-3, 1e-7, 900.0), rtol=1e-5, atol=1e-6)


def test_a_run_resumes_to_the_bit_within_a_round_and_across_a_doubling(tmp_path, monkeypatch):
    monkeypatch.setattr(effort, "MOST_STARTS", 16)
    for marks in ("BATCH_DOUBLINGS", "NODE_DOUBLINGS"):
        monkeypatch.setattr(effort, marks, (20,))
    keys = QUIET | {"method": "III", "steps": 70, "network.width": 8, "output.checkpoint_steps": 45}
    whole, x = solve(small_problem(), settings=keys, out=tmp_path), streams(20).normal(3)
    assert whole.summary["plan"]["grid"]["starts"] == 32
    for path in (tmp_path / "solution.safetensors", max((tmp_path / "checkpoints").iterdir())):
        path.unlink()
    rounds = []
    resumed = solve(small_problem(), settings=keys, out=tmp_path, callback=lambda told: rounds.append(told.step))
    assert rounds == [64] and torch.equal(resumed(0.1, x), whole(0.1, x))


def test_the_batch_grows_on_a_gpu_and_with_ranks_only_if_the_budget_is_time(monkeypatch):
    def starts(ranks=1, **keys):
        return effort.batch_after(small_problem(), Settings.from_keys({"method": "I"} | keys), CPU, ranks, 0).starts

    assert [starts(), starts(4), starts(4, steps=10), starts(4, defaults="fixed")] == [256, 1024, 256, 20]
    monkeypatch.setattr(devices, "is_gpu", lambda device: True)
    assert starts() == 4096 and starts(batch={"starts": 7}) == 7


@pytest.mark.parametrize(
    "parts", [{"drift": lambda x: -40 * x}, {"source": lambda u: 40 * u}, {"terminal": lambda x: (20 * x[:, 0]).sin()}]
)
def test_the_lookahead_resolves_the_fastest_rate(parts):
    calm = {"terminal": lambda x: x[:, 0].sin(), "diffusion": 1.0}
    settings = Settings.from_keys({"method": "II"})
    slow, fast = (
        first_checkpoint(Problem(2, 1.0, **own), settings, CPU).plan.lookahead for own in (calm, calm | parts)
    )
    assert slow == 1 / 16 and 1 / 1024 <= fast <= 1 / 160


def test_characteristics_follow_the_linearised_drift_and_weigh_the_growth_of_errors():
    problem = Problem(1, 1.0, 0.0, drift=1.0, diffusion=0.0, source=lambda u, du: du[:, 0] ** 2 - u)
    zero = torch.zeros(4000, dtype=torch.float64)

    def field(t, x):
        return x[:, 0] / 4

    t, x, weight = along_characteristics(problem, field, zero, zero[:, None], 0.0, 1 / 40, streams(4000))
    torch.testing.assert_close(x[..., 0], t / 2)
    assert weight.mean() == pytest.approx((torch.e**2 - 1) / 2, rel=0.01)  # ∫ exp(2t) dt
    assert (weight * t).mean() == pytest.approx((torch.e**2 + 1) / 4, rel=0.01)  # ∫ t·exp(2t) dt


def test_a_round_takes_every_stop_once_between_fresh_points():
    t = 1 + torch.arange(3.0 * STOPS).view(3, STOPS)
    taken, _, weights = by_turns(0 * t, 0 * t[..., None], Starts(t, t[..., None], t), streams(3))
    assert torch.equal(taken.sort().values, torch.cat([0 * t, t], 1)) and torch.equal(weights, taken.clamp(min=1))


@given(st.lists(st.integers(1, 5), min_size=1, max_size=3), st.floats(0, 3), st.integers(0, 99))
def test_resampling_keeps_each_stops_weight_to_within_two_draws_and_stays_in_its_block(sizes, spread, seed):
    weight = (spread * streams(sum(sizes), seed).normal(4)).exp()
    names = torch.arange(weight.numel()).view_as(weight)
    own = Streams((seed,), list(enumerate(sizes)), weight)
    t, x, even = resampled(Starts(names, names[..., None], weight), own)
    got = torch.zeros_like(weight).flatten().index_add(0, t.flatten(), even.flatten()).view_as(weight)
    assert torch.equal(x[..., 0], t) and ((got - weight).abs() <= 2 * even).all()
    for before, after in zip(weight.split(sizes), got.split(sizes)):
        torch.testing.assert_close(before.sum(), after.sum())
