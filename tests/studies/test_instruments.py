"""The instruments of `ismart bench`, on cases whose answers are known. No test here judges a time."""

import json
import math

import pytest
import torch
from helpers import quick, small_exact, small_problem, streams

from ismart_dist import Problem, benchmarks, regions
from ismart_dist.benchmarks import references
from ismart_dist.benchmarks.case import Case
from ismart_dist.cli import main, studies
from ismart_dist.paths.euler import even_times
from ismart_dist.studies import ablation, martnet, race, split
from ismart_dist.studies.work import Tally
from ismart_dist.training import Settings
from ismart_dist.training.controllers import CONTROLLERS
from ismart_dist.training.paper import draw_beta_starts
from ismart_dist.training.settings import Scheme
from ismart_dist.training.trainer import first_checkpoint

SMALL = ["--set", "network.width=8", "--set", "batch.starts=16", "--set", "scheme.nodes=3"]


def bench(tmp_path, *words):
    assert main(["bench", *words, "--json", str(tmp_path / "b.json")]) == 0
    return json.loads((tmp_path / "b.json").read_text())


def test_martnets_increments_have_mean_zero_at_the_solution_alone():
    problem, x = small_problem(), torch.tensor([0.3, -0.5, 0.4], dtype=torch.float64).repeat(20_000, 1)
    times = even_times(problem, x.new_zeros(len(x)), 0.5, 12)
    right, wrong = (
        martnet.increments(problem, field, times, x, streams(len(x))).detach()
        for field in (small_exact, lambda t, x: small_exact(t, x) + 0.5 - t)
    )
    assert abs(right.mean()) < 3 * right.std() / len(x) ** 0.5 and wrong.mean() < -0.15


@pytest.mark.long
def test_martnet_learns():
    keys = {"network.width": 24, "network.depth": 2, "scheme.nodes": 2, "batch.paths": 16, "optimizer.rate": 1e-2}
    learner, case = martnet.DeepMartNet(small_problem(), Settings.from_keys(keys)), Case(small_problem(), small_exact)
    for step in range(400):
        learner.step(step / 400)
    assert race._error(case, learner) < 0.25


def test_a_lucky_short_run_wins_no_race():
    peer = [(1, 0.5), (60, 0.1)]
    assert race.compared(peer, [(1, 0.05), (2, 0.2), (4, 0.09), (8, 0.01)])["speed-up"] == 15
    assert race.compared(peer, [(1, 0.05), (2, math.nan)])["speed-up"] is None


def test_a_peer_is_not_charged_for_the_time_that_it_stays_level():
    assert race.compared([(1, 0.5), (20, 0.11), (40, 0.13), (60, 0.1)], [(4, 0.09)])["speed-up"] == 5


def test_a_speed_up_is_quoted_at_a_peers_first_converged_run_and_never_without_one(monkeypatch):
    def error(case, peer, settings, seconds):
        return (0.1 if peer == "paper recipe" else 10.0) / seconds * 1e-3 / settings.optimizer.rate

    monkeypatch.setattr(race, "_run", error)
    monkeypatch.setattr(race, "run_ours", lambda *_: [(1, 0.1), (2, 1e-4)])
    paper, martnet = race.race(Case(small_problem(), published=(1e-3,)), Settings(), Settings(), 64)
    assert (paper["converged"], paper["seconds"], paper["speed-up"]) == (True, 16, 8) and "0.003" in paper["choice"]
    assert (martnet["converged"], martnet["seconds"], martnet["speed-up"]) == (False, 64, None)


def test_starts_along_paths_spread_as_the_paths_do():
    problem = Problem(2, 1.0, lambda x: x.sum(-1), drift=3.0, diffusion=2.0, region=regions.Point(1.0))
    t, x = draw_beta_starts(problem, Scheme(sampler="paths"), streams(20_000), 1.0)
    noise = (x - 1 - 3 * t[:, None]) / t[:, None].sqrt()
    assert abs(noise.mean()) < 0.04 and noise.std() == pytest.approx(2, rel=0.02)


@pytest.mark.long
def test_races_give_curves_and_a_picture(tmp_path, monkeypatch):
    monkeypatch.setattr(studies, "RACES", ("burgers-1d",))
    monkeypatch.setattr(race, "SHARES", (0.5,))
    monkeypatch.setattr(race, "OUR_SHARES", (0.5,))
    found = bench(tmp_path, "peers", "--seconds", "0.2", *SMALL, "--plot", str(tmp_path / "race.png"))
    assert [row["peer"] for row in found["peers"]] == ["paper recipe", "DeepMartNet"]
    for row in found["peers"]:
        assert row["error"] == row["curve"][-1][1] > 0 and not row["converged"]
        assert len(row["trials"]) == 6
    assert (tmp_path / "race.png").read_bytes().startswith(b"\x89PNG")
    runs = bench(tmp_path, "drdm", "--seconds", "0.2", *SMALL)["drdm"]
    assert [row["problem"] for row in runs] == ["qlp-1, d = 100", "qlp-2a, d = 100"]


def test_work_is_counted():
    a, b = torch.ones(5, 7), torch.ones(7, 3)
    with Tally() as tally:
        (a @ b).T.exp()
    assert tally.counts == {"operations": 2, "flops": 210, "bytes": 4 * (71 + 30), "unfusable bytes": 4 * 71}


def test_the_roofline_counts_a_steps_normals_and_adds_its_three_times(tmp_path):
    keys = ["--set", "problem.dim=9", "--set", "compile=never", "--set", "network.symmetry=false"]
    (row,) = bench(tmp_path, "roofline", *keys, *SMALL)["roofline"]
    assert row["counts"]["normals"] == 16 * 9 * 3 / 2
    bound = sum(row["counts"][name] / rate for name, rate in row["rates"].items())
    assert row["share"] == pytest.approx(1e3 * bound / row["ms per step"])


@pytest.mark.long
def test_the_tables_of_cost(tmp_path):
    keys = ["--set", "problem.dim=9", "--steps", "2", *SMALL]
    found = bench(tmp_path, "gradient", *keys) | bench(tmp_path, "dimension", "--set", "network.symmetry=true", *keys)
    assert [(row["d"], row["paths"]) for row in found["dimension"]] == [(9, 16)]
    assert [row["μ·∇u by"] for row in found["gradient"]] == ["autograd", "difference"]


@pytest.mark.long
def test_every_removal_applies_and_is_undone(tmp_path, monkeypatch):
    for removal in ablation.REMOVALS.values():
        changes_settings = Settings.from_keys(removal.keys).dotted() != Settings.from_keys({}).dotted()
        assert changes_settings or removal.options.spec or set(removal.options.without) & set(CONTROLLERS)
    monkeypatch.setattr(ablation, "REMOVALS", {name: ablation.REMOVALS[name] for name in ("polynomials",)})
    first, again = (bench(tmp_path, "ablation", "--steps", "6", *SMALL)["ablation"][0] for _ in range(2))
    assert first["with"] == again["with"] != first["without"]


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name, removal in ablation.REMOVALS.items() if removal.options.spec])
def test_a_layer_that_is_removed_was_there(name):
    removal = ablation.REMOVALS[name]
    for label in removal.problems:
        (case, parameters), settings = ablation.PROBLEMS[label], Settings.from_keys(ablation.SETTINGS.get(label, {}))
        spec = first_checkpoint(benchmarks.build(case, **parameters), settings, torch.device("cpu")).spec
        assert all(spec[key] != value for key, value in removal.options.spec.items())


@pytest.mark.long
def test_the_split_finds_the_bias_of_a_coarse_step():
    def exact(t, x):
        return x[:, 0] + math.exp(5 * t - 5)

    problem = Problem(
        1, 1.0, lambda x: exact(1, x), diffusion=0.1, source=lambda t: 5 * (5 * t - 5).exp(), region=regions.Box(-1, 1)
    )
    solutions = [quick(problem, steps=200, seed=seed, scheme={"nodes": 2}) for seed in (0, 1)]
    parts = split.split_error(Case(problem, exact), exact, solutions)
    total = parts.pop("error")
    assert math.hypot(*parts.values()) == pytest.approx(total) and max(parts, key=parts.get) == "time step"


def test_the_interpolated_reference_is_the_integrated_one():
    case, x = benchmarks.case("hjb-3b", dim=50), 2 * streams(60).normal(50)
    assert x.unique().numel() > references.KNOTS
    torch.testing.assert_close(case.reference(0.5, x)[:5], case.reference(0.5, x[:5]), rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        (["burgers-1d", "--split"], "--seeds 0 1 2"),
        (["committor", "--split", "--seeds", "0", "1"], "Leave out committor"),
        (["paper", "--plot", "a.png"], "bench peers --plot"),
        (["roofline", "--seeds", "1"], "one --seed"),
    ],
)
def test_flags_that_do_not_fit_are_refused_before_any_run(words, remedy, capsys):
    assert main(["bench", *words]) == 2 and remedy in capsys.readouterr().err
