"""Ergodic problems."""

import math

import pytest
import torch
from helpers import long, quick, streams, without_estimate

from ismart_dist import InputError, Problem, ProblemError, Reflecting, Stopping, benchmarks, domains, load
from ismart_dist.benchmarks.scoring import score
from ismart_dist.paths.staged import Staged
from ismart_dist.paths.stepping import Stepping
from ismart_dist.runtime import Stager
from ismart_dist.targets.newton import newton_step
from ismart_dist.training.average import measure_average

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")


def reverting(**changes):
    """The average is 1, and u is ‖x‖²/2."""
    parts = {"drift": lambda x: -x, "diffusion": 1.0, "source": lambda x: -x.square().sum(1), "ergodic": True}
    return Problem(**{"dim": 2, "horizon": None} | parts | changes)


def test_a_solve_gives_the_average_with_an_error_bar_and_keeps_it(tmp_path):
    solution = quick(reverting(), steps=200, out=tmp_path)
    assert abs(solution.average - 1) < 3 * solution.average_stderr < 0.05
    assert f"The long-run average is {solution.average:.6g}" in repr(solution)
    assert load(tmp_path, reverting()).average == solution.average
    x = reverting().region.sample(2000, 2, seed=5)
    assert (solution(x) - x.square().sum(1) / 2).std() < 0.15 and abs(solution(x).mean()) < 0.2
    with pytest.raises(InputError, match=r"solution\.average"):
        solution.simulate(x[:1])


def test_a_newton_step_finds_u_less_its_mean_over_the_region():
    t, x = torch.zeros(4000, dtype=torch.float64), torch.tensor([[2.0, 0.0]], dtype=torch.float64).expand(4000, -1)
    error, left = newton_step(reverting(), lambda t, x: 0 * t, Stepping(24, span=2.0), t, x, streams(4000))
    assert float(error.mean()) == pytest.approx(2 - 1, abs=0.08) and not left.any()


def test_the_average_of_queues_in_a_line_is_measured_whatever_the_network(untrained):
    case = benchmarks.case("tandem", dim=2)
    solution = untrained(case.problem)
    staged = Staged(solution.problem, solution.network, lambda: solution.stepping, Stager(False))
    with torch.no_grad():
        found = measure_average(staged, solution.stepping, (0,), math.inf)
    assert abs(found.value - case.average) < 3 * found.stderr < 0.2 * case.average


@pytest.mark.parametrize("name", [long("ergodic-lq"), long("eigenvalue")])
def test_an_average_is_learned_under_a_feedback(name):
    case = benchmarks.case(name, dim=2)
    solution = without_estimate(case.problem, 500)
    assert solution.average == pytest.approx(case.average, rel=0.05) and score(case, solution)["t=0"] < 0.1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 1.0, "terminal": 0.0}, "cannot have a `horizon`"),
        ({"source": lambda u: u}, "known only up to a constant"),
        ({"domain": domains.Ball(), "boundary": 0.0}, "a wall at which paths end"),
        ({"domain": domains.Ball(), "boundary": Reflecting(rate=1.0)}, "one with a `rate`"),
        ({"stopping": Stopping(0.0)}, "cannot have `stopping`"),
        ({"source": lambda c: c, "parameters": {"c": (0, 1)}}, "cannot have `parameters`"),
        ({"drift": lambda x: x * torch.tensor([-1.0, 1.0])}, "never forgot where they started"),
        long({"drift": None}, "never forgot where they started"),
    ],
)
def test_what_has_no_long_run_average_is_refused(changes, message, untrained):
    with pytest.raises(ProblemError, match=message):
        untrained(reverting(**changes))
