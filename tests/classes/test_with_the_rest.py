"""Each class of problem with storing, resuming, ranks, export, parameters, the commands and a simulated GPU."""

import io
import math
import warnings

import numpy as np
import pytest
import torch
from helpers import flags, long_unless, relative, run, summary_of, torchrun, without_estimate

from ismart_dist import (
    Action,
    Constrained,
    Control,
    Decision,
    Event,
    Jumps,
    Problem,
    Reflecting,
    benchmarks,
    domains,
    load,
)
from ismart_dist.benchmarks.gauntlet.classes import CLASSES, draw_class
from ismart_dist.benchmarks.suites import SUITES
from ismart_dist.cli import main
from ismart_dist.runtime import connect
from ismart_dist.training import Settings
from ismart_dist.training.trainer import Trainer, first_checkpoint

NAMES = [name for name, changes in SUITES["classes"] + SUITES["systems"] if not changes]
pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")


def words(name, out, steps):
    return [
        "solve",
        name,
        "--out",
        str(out),
        "--steps",
        str(steps),
        *flags(batch__starts=32, network__width=8, output__progress="false"),
    ]


def labels(solution):
    return {name: torch.arange(20.0) % count for name, count in solution.problem.labels.items()}


def values(folder):
    solution = load(folder)
    return solution(0.0, solution.problem.region.sample(20, solution.problem.dim), **labels(solution))


@pytest.mark.parametrize("name", long_unless(NAMES))
def test_it_is_saved_and_exported(name, tmp_path, untrained):
    solution = untrained(benchmarks.build(name))
    x = solution.problem.region.sample(20, solution.problem.dim)
    solution.save(tmp_path)
    u = solution(0.0, x, **labels(solution))
    assert torch.equal(load(tmp_path)(0.0, x, **labels(solution)), u)
    solution.export(tmp_path / "u.pt2", control=solution.problem.control is not None)
    exported = torch.export.load(tmp_path / "u.pt2").module()
    assert torch.allclose(exported(torch.zeros(20), x, *labels(solution).values())[0], u, rtol=1e-4, atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_it_is_replayed_and_has_paths(name):
    with warnings.catch_warnings(record=True, action="always") as said:
        solution = without_estimate(benchmarks.build(name), 100, **{"batch.starts": 16})
    assert not [str(one.message) for one in said if "replay" in str(one.message)]
    x, regime = solution.problem.region.sample(1, solution.problem.dim), {"regime": 1} if solution.problem.chain else {}
    assert solution.paths(0.0, x, [0.05], 8, **regime).x.isfinite().all()


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["swing", "repair", "split-face", "eigenvalue", "value-adjustment", "regime-put", "systemic-risk"]
)
def test_it_is_the_same_on_two_ranks_and_goes_on(name, tmp_path):
    assert main(words(name, tmp_path / "one", 20)) == 0
    run([*torchrun(2), "-m", "ismart_dist", *words(name, tmp_path / "two", 20)])
    assert relative(values(tmp_path / "two"), values(tmp_path / "one")) < 1e-3
    assert main(words(name, tmp_path / "two", 60)) == 0 and summary_of(tmp_path / "two")["steps"] == 60
    assert main(["report", str(tmp_path / "two")]) == 0


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_it_takes_steps_on_a_simulated_gpu(name, card):
    settings = Settings.from_keys({"batch.starts": 8, "network.width": 4, "steps": 30})
    world, problem = connect("cpu", 60.0, False), benchmarks.build(name)
    trainer = Trainer(problem, settings, world, first_checkpoint(problem, settings, world.device))
    while trainer.position.step < max(1, trainer.position.round_end):
        trainer.step(0.1)
    assert math.isfinite(trainer.end_round())
    trainer.release()


def test_the_commands_write_paths_and_decisions(tmp_path, untrained, capsys):
    (solution := untrained(benchmarks.build("swing", dates=3))).save(tmp_path)
    assert main(["paths", str(tmp_path), "--at", "-0.5,2", "--at", "0.5,1", "--times", "0,0.5", "--paths", "3"]) == 0
    table = np.genfromtxt(io.StringIO(capsys.readouterr().out), delimiter=",", names=True)
    assert table.dtype.names == ("start", "path", "t", "x_1", "x_2", "u", "end_time")
    assert np.allclose(table["x_1"], solution.paths(0.0, [[-0.5, 2], [0.5, 1]], [0, 0.5], 3).x[..., 0].flatten())
    np.save(tmp_path / "x.npy", np.array([[1.0, 1], [1, 0]]))
    assert main(["eval", str(tmp_path), "--points", str(tmp_path / "x.npy"), "--t", "0.75", "--decision"]) == 0
    assert np.genfromtxt(io.StringIO(capsys.readouterr().out), delimiter=",", names=True)["decision"].tolist() == [1, 0]


STEERED = {"drift": lambda a: a, "diffusion": 0.0}
BOX = {"domain": domains.Box(0.0, 1.0)}
FAMILIES = {
    "move": lambda k: {"events": Event([0.5], move=k(lambda x, c: x - c[:, None]))},
    "decision": lambda k: {"events": Decision([0.5], [Action(), Action(k(lambda x, c: 5 + c), lambda x: -x)])},
    "bound": lambda k: STEERED | {"control": Control(2, lambda a: a.square().sum(1), k(lambda x, c: -0.1 * c))},
    "parts": lambda k: BOX | {"boundary": [(lambda x: x[:, 0] < 1e-4, k(lambda x, c: c)), (None, Reflecting(1.0))]},
    "direction": lambda k: BOX | {"boundary": Reflecting(k(lambda x, c: c), direction=[[1.0, 0.0], [-0.5, 1.0]])},
    "constraint": lambda k: (
        BOX
        | STEERED
        | {"boundary": Constrained(), "control": Control(2, lambda a: a.square().sum(1)), "source": k(lambda x, c: c)}
    ),
    "jumps": lambda k: {"jumps": [Jumps(k(lambda x, c: c), lambda x: -x), Jumps(1.0, lambda x: 0 * x + 1)]},
}


@pytest.mark.parametrize("name", long_unless(FAMILIES, "move", "bound"))
def test_a_family_has_the_paths_of_each_of_its_members(name, untrained):
    def mean_end(bind, parameters, **given):
        parts = {"diffusion": 0.3} | FAMILIES[name](bind)
        solution = untrained(Problem(2, 1.0, lambda x: x.sum(1), **parts, parameters=parameters))
        return solution.paths(0.0, [[0.4, 0.3]], [1.0], 1000, **given).x.mean((0, 1, 2))

    member = mean_end(lambda function: lambda x: function(x, 0 * x[:, 0] + 1.8), None)
    assert mean_end(lambda function: function, {"c": (1.0, 2.0)}, c=1.8) == pytest.approx(
        member, abs=0.12 if name == "jumps" else 0.04
    )


@pytest.mark.parametrize("name", long_unless(CLASSES, "storage", "mixed walls"))
def test_the_gauntlet_draws_it(name):
    drawn = draw_class(3, name)
    assert drawn.features == (name,) and drawn.u.std() > 0 and drawn.du.isfinite().all()
