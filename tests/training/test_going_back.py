"""A run that gets worse goes back to the last network that was no worse."""

import math
import sys

import pytest
import torch
from helpers import ROOT, long, run, small_problem, torchrun

from ismart_dist import DivergenceError
from ismart_dist.paths.stepping import Stepping
from ismart_dist.runtime import Grid, connect
from ismart_dist.training import Settings
from ismart_dist.training.controllers import Round, Statistics
from ismart_dist.training.controllers.damping import Damping
from ismart_dist.training.state import Checkpoint, Plan
from ismart_dist.training.trainer import Trainer, first_checkpoint


def outcomes(residuals, progress=0.1):
    plan = Plan(Grid(100, 1, 10), Stepping(12))
    for residual in residuals:
        Damping(None).after_round(plan, round := Round(0, 11, progress), Statistics(1.0, None, 0.0, residual))
        yield round.outcome, plan.back_off


def test_only_a_clear_rise_of_the_residual_is_undone():
    found = list(outcomes([1.0, 0.5, 0.9, 5.0, math.nan, 0.4]))
    assert [outcome for outcome, _ in found] == ["keep", "keep", "go on", "go back", "go back", "keep"]
    assert [rate for _, rate in found[2:5]] == [1.0, 0.5, 0.25] and found[-1][1] > 0.25


def test_a_residual_that_the_kept_network_has_too_is_accepted_but_not_an_infinite_one():
    assert [outcome for outcome, _ in outcomes([0.0, 30.0, 30.0])] == ["keep", "go back", "keep"]
    assert list(outcomes([1.0] + [math.inf] * 8))[-1][0] == "give up"


def test_the_residual_may_creep_up_early_in_a_run_but_not_late():
    early, late = ({outcome for outcome, _ in outcomes([1.03**k for k in range(60)], at)} for at in (0.1, 0.7))
    assert early == {"keep"} and "go back" in late


def trainer_of(start=None, **keys):
    settings = Settings.from_keys({"steps": 99, "batch.starts": 32, "network.width": 8, "scheme.nodes": 4} | keys)
    world = connect("cpu", settings.parallel.timeout, settings.parallel.engine == "deepspeed")
    start = start or world.lead(lambda: first_checkpoint(small_problem(), settings, world.device))
    return Trainer(small_problem(), settings, world, start)


def one_round(trainer, rate=None):
    if rate is not None:
        trainer.recipe.rate = lambda *_: rate
    for _ in range(trainer.recipe.period):
        trainer.step(0.1)
    vars(trainer.recipe).pop("rate", None)
    return trainer.end_round()


def wrecked_and_mended(rate, through_a_checkpoint=False, **keys):
    trainer = trainer_of(**keys)
    for _ in range(3):
        one_round(trainer)
    one_round(trainer, rate)
    if through_a_checkpoint:
        trainer = trainer_of(Checkpoint.from_record(trainer.checkpoint().record()), **keys)
    if not trainer.plan.retreats:  # a network that is finite shows itself in the paths of the next round
        one_round(trainer)
    kept = trainer.checkpoint().kept
    assert trainer.plan.retreats == 1 and kept["head"].any()
    torch.testing.assert_close(trainer.engine.weights(), kept, rtol=0, atol=0)
    assert one_round(trainer) < 10 and trainer.plan.retreats == 1
    assert 0 < (trainer.engine.weights()["head"] - kept["head"]).abs().max() < 0.01


@pytest.mark.parametrize(("rate", "through_a_checkpoint"), [(3.0, True), (math.inf, False), long(3.0, False)])
def test_a_wrecked_network_is_given_up(rate, through_a_checkpoint):
    wrecked_and_mended(rate, through_a_checkpoint)


def test_with_nothing_to_go_back_to_the_run_has_diverged():
    with pytest.raises(DivergenceError):
        one_round(trainer_of(), math.inf)


@pytest.mark.long
def test_ranks_go_back_together_under_every_engine():
    pytest.importorskip("deepspeed")
    code = """
import math, sys
sys.path[:0] = [".", "training"]
from test_going_back import wrecked_and_mended
wrecked_and_mended(math.inf)
for stage in (0, 2, 3):
    wrecked_and_mended(math.inf, **{"parallel.engine": "deepspeed", "parallel.zero_stage": stage})
"""
    run([*torchrun(2, "--no-python"), sys.executable, "-c", code], cwd=ROOT / "tests")
