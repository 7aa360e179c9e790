"""The paper's presets, and the settings by which they converge. Full-length errors are in docs/presets.md."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ROOT, flags, long, quick, small_problem, streams, summary_of
from hypothesis import given
from hypothesis import strategies as st
from user_script import stopped

from ismart_dist import Problem, load, regions
from ismart_dist.benchmarks.scoring import score
from ismart_dist.cli import main
from ismart_dist.cli.sources import resolve
from ismart_dist.paths.streams import MirroredStreams, Streams
from ismart_dist.targets.method2 import MethodII
from ismart_dist.targets.method3 import MethodIII
from ismart_dist.training import Settings, train
from ismart_dist.training.configs import presets
from ismart_dist.training.paper import draw_beta_starts, falling_rate
from ismart_dist.training.settings import Scheme


@pytest.mark.parametrize("preset", [long(name) if name.startswith("literal/") else name for name in presets()])
def test_each_preset_takes_a_step(preset, tmp_path):
    small = flags(problem__dim=2, batch__starts=2, batch__paths=2, network__width=8)
    assert main(["solve", preset, "--steps", "1", "--out", str(tmp_path), *small]) == 0
    assert load(tmp_path).summary["settings"]["method"] != "auto"


@pytest.mark.parametrize(
    ("name", "keys", "most"),
    [
        ("hjb-2a", {}, 3e-2),
        ("burgers-200d", {"scheme.nodes": 2}, 0.1),
        ("burgers-200d-ii", {"scheme.time_step": 0.1}, 0.25),
    ],
)
@pytest.mark.long
def test_a_short_run_of_each_method_comes_near_the_answer(name, keys, most):
    small = {"steps": 1200, "batch.starts": 32, "network.width": 64, "device": "cpu", "output.progress": False}
    job = resolve(f"paper/{name}", small | keys)
    assert score(job.case, train(job.case.problem, job.settings))["t=0"] < most


def test_a_run_of_the_released_preset_resumes_under_its_old_name_to_its_old_result(tmp_path, capsys):
    """Commit 908a85d wrote the folder, and `resumed` is what it gave after this same command."""
    folder = shutil.copytree(ROOT / "tests" / "stored" / "format-2-preset", tmp_path / "run")
    known, small = (
        json.loads((folder / "values.json").read_text()),
        flags(problem__dim=3, network__width=8, batch__paths=2),
    )
    np.testing.assert_allclose(load(folder)(0.3, known["x"]), known["u"], rtol=1e-5)
    assert main(["solve", "paper/hjb-2a", "--steps", "40", "--out", str(folder), *small, "--set", "device=cpu"]) == 0
    assert "literal/hjb-2a" in capsys.readouterr().err and summary_of(folder)["steps"] == 40
    np.testing.assert_allclose(load(folder)(0.3, known["x"]), known["resumed"], rtol=1e-4)
    assert main(["solve", "paper/hjb-2a", "--steps", "41", "--out", str(folder), *small, "--seed", "1"]) == 2


def test_a_linear_run_with_the_former_settings_resumes_under_the_same_command(tmp_path, capsys):
    small = flags(problem__dim=3, network__width=8, batch__starts=4, device="cpu")
    words = ["solve", "paper/linear-c1", "--out", str(tmp_path), *small]
    former = flags(network__layer_norm="false", network__time_scale=5, scheme__regressed=4, scheme__uniform_from=0.25)
    assert main([*words, "--steps", "2", *former]) == 0 and main([*words, "--steps", "3"]) == 0
    assert "at commit cc6fe39" in capsys.readouterr().err
    assert main([*words, "--steps", "4", "--set", "scheme.regressed=16"]) == 2


def test_a_preset_is_benchmarked_with_its_own_steps_beside_its_own_methods_errors(tmp_path):
    text = (ROOT / "configs" / "paper" / "burgers-1d-ii.toml").read_text()
    (tmp_path / "short.toml").write_text(text.replace("steps = 6001", "steps = 2"))
    assert main(["bench", str(tmp_path / "short.toml"), *flags(batch__starts=2), "--json", str(tmp_path / "b")]) == 0
    (row,) = json.loads((tmp_path / "b").read_text())["runs"]
    assert row["summary"]["steps"] == 2 and row["published"] == [3.75e-3, 3.33e-3]


@given(st.lists(st.tuples(st.integers(1, 3), st.integers(1, 5)), min_size=1, max_size=4))
def test_mirrored_paths_pair_up_within_a_start_however_blocks_are_grouped(shapes):
    def drawn(indices):
        plain = Streams((1,), [(i, shapes[i][0] * shapes[i][1]) for i in indices], torch.empty(0))
        return MirroredStreams(plain, [shapes[i][1] for i in indices]).normal(2)

    apart = [drawn([index]) for index in range(len(shapes))]
    assert torch.equal(drawn(range(len(shapes))), torch.cat(apart))
    for numbers, (starts, paths) in zip(apart, shapes):
        pairs = numbers.view(starts, paths, 2)[:, : paths // 2 * 2]
        assert numbers.all() and not (pairs[:, ::2] + pairs[:, 1::2]).any()


def test_a_mirrored_pair_has_no_noise_on_a_linear_solution():
    problem = Problem(1, 1.0, lambda x: x[:, 0], diffusion=1.0, region=regions.Box(-1, 1))
    keys = {"batch.paths": 2, "batch.starts": 4, "batch.reuse": 1, "scheme.lookahead": 1.0, "scheme.nodes": 1}
    x = problem.region.sample(50, 1)
    plain, mirrored = (
        (
            quick(problem, steps=300, method="I", settings=keys | {"batch.antithetic": on, "optimizer.rate": 1e-2})(
                0.0, x
            )
            - x[:, 0]
        ).norm()
        for on in (False, True)
    )
    assert mirrored < plain / 2


def test_moved_starts_follow_the_drift_from_an_earlier_time():
    problem = Problem(2, 1.0, lambda x: x.sum(-1), drift=3.0, diffusion=0.0, region=regions.Point(0.0))
    t, x = draw_beta_starts(problem, Scheme(moved=0.25), streams(20_000), 1.0)
    share = x[:, 0] / (3 * t)
    assert (share > 0).double().mean() == pytest.approx(0.25, abs=0.01) and share.max() <= 1
    assert share[share > 0].mean() == pytest.approx(0.5, abs=0.02)


def test_the_schedules_and_the_diagonal():
    scheme = Scheme(sampler="diagonal", radius=2.0, uniform_from=0.3)
    for progress, mean in [(0.0, 10 / 11), (0.15, 5.5 / 6.5), (0.3, 0.5)]:
        t, x = draw_beta_starts(small_problem(), scheme, streams(20_000), progress)
        assert t.mean() / 0.5 == pytest.approx(mean, abs=0.01)
    assert torch.equal(x[:, 0], x[:, 2]) and 1.99 < x.abs().max() <= 2
    settings = Settings.from_keys({"method": "I", "defaults": "fixed", "optimizer.hold": 0.8})
    assert [falling_rate(settings, p) for p in (0.8, 0.9, 1.0)] == pytest.approx([1e-3, 1e-4, 1e-5])


def test_method_iii_gives_the_same_targets_from_the_values_that_its_paths_hand_on():
    def field(t, x):
        return (x.sum(-1) + t).sin()

    x, methods = streams(9).normal(3), [MethodIII(small_problem(), 0.3, 3, 0.7, fresh=on) for on in (False, True)]
    assert torch.equal(*(m.targets(field, m.paths(field, x.new_zeros(9), x, streams(9, 1))) for m in methods))


@pytest.mark.parametrize("build", [small_problem, stopped])
def test_the_target_at_a_node_is_that_of_the_rest_of_its_path(build):
    def field(t, x):
        return (x.sum(-1) + t).sin()

    method, x = MethodII(build(), 0.5, 0.1), 0.5 * streams(40).uniform(3)
    nodes = list(method.paths(field, 0.3 * streams(40, 2).uniform(1)[:, 0], x, streams(40, 1)))
    targets, running = method.targets_at_nodes(nodes)
    for k in (0, 2):
        rest = [replace(nodes[k], h=0 * nodes[k].h, payoff=0 * nodes[k].h), *nodes[k + 1 :]]
        goes_on = running[k] > 0
        assert goes_on.any()
        torch.testing.assert_close((running[k] * targets[k])[goes_on], method.targets(field, rest)[goes_on])
