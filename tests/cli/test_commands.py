"""Every command on every kind of run. The runs are tiny: this is about the commands working together."""

import csv
import io

import numpy as np
import pytest
import torch
from helpers import flags, long_unless, summary_of

from ismart_dist import Control, Event, Jumps, Problem, Reflecting, Stopping, domains, regions
from ismart_dist.cli import main
from ismart_dist.training.configs import presets

pytestmark = pytest.mark.filterwarnings("ignore::ismart_dist.IsmartWarning")


def wave(x):
    return x.sum(-1).sin()


def timed(terminal=wave, **parts):
    return Problem(2, 1.0, terminal, **{"diffusion": 0.7, "region": regions.Box(-0.5, 0.5)} | parts)


JUMPS = Jumps(1.0, lambda x, generator: 0.3 * torch.randn(x.shape, generator=generator))
COST = Control(2, lambda a: a.square().sum(-1), -1, 1)
FOR_ALL_METHODS = {
    "nonlinear": lambda: timed(drift=lambda u: u, source=lambda du: du.square().sum(-1) / 4),
    "stationary": lambda: Problem(2, None, diffusion=1.0, source=lambda x, u: u - wave(x)),
    "exit": lambda: Problem(2, None, diffusion=1.0, domain=domains.Ball(1.0), boundary=wave),
    "absorbing": lambda: timed(domain=domains.Box(-1, 1), boundary=wave),
    "reflecting": lambda: timed(domain=domains.Box(-1, 1), boundary=Reflecting(rate=0.5)),
    "torus": lambda: timed(domain=domains.Torus(2 * np.pi)),
    "jumps": lambda: timed(jumps=JUMPS),
    "parameters": lambda: timed(lambda x, strike: wave(x - strike[:, None]), parameters={"strike": (0, 1)}),
}
FOR_THE_DEFAULT = {
    "control": lambda: timed(drift=lambda a: a, control=COST),
    "stopping": lambda: timed(stopping=Stopping(wave)),
    "dates": lambda: timed(stopping=Stopping(wave, [0.6]), events=Event(0.3, lambda u: u + 0.1)),
}
RUNS = [f"{kind} {method}" for kind in FOR_ALL_METHODS for method in ("auto", "I", "II", "III")]
RUNS += [f"{kind} auto" for kind in FOR_THE_DEFAULT] + presets() + ["nonlinear paper/hjb-2a"]


def problem(kind):
    return (FOR_ALL_METHODS | FOR_THE_DEFAULT)[kind]()


def words_of(run):
    """What `solve` takes, and what the commands that read its folder take."""
    kind, _, how = run.partition(" ")
    if not how:
        return [kind, *flags(problem__dim=2, batch__paths=2)], []
    own = [f"{__file__}:problem", *flags(problem__kind=kind)]
    return [*own, *(["--preset", how] if "/" in how else flags(method=how))], ["--problem", *own]


def exported_values(path, inputs):
    if path.suffix == ".pt2":
        return [part.detach().numpy() for part in torch.export.load(path).module()(*map(torch.from_numpy, inputs))]
    session = pytest.importorskip("onnxruntime").InferenceSession(path)
    return session.run(None, {given.name: values for given, values in zip(session.get_inputs(), inputs, strict=True)})


@pytest.mark.parametrize("run", long_unless(RUNS, "paper/burgers-1d"))
def test_every_command_works_on_each_kind_of_run(run, tmp_path, capsys):
    (job, own), out = words_of(run), str(tmp_path / "run")
    job += flags(batch__starts=8, network__width=8, device="cpu", output__progress="false")
    assert main(["check", *job, "--steps", "5"]) == 0 and "ms per step" in capsys.readouterr().out
    for words, steps in ((job, 2), (job, 4), ([f"{out}/config.toml"], 5)):
        assert main(["solve", *words, "--steps", str(steps), "--out", out]) == 0
        assert summary_of(out)["steps"] == steps or "gave a worse solution" in capsys.readouterr().err
    capsys.readouterr()

    x, has_time = np.float32([[0.1, -0.2], [0.3, 0.4], [-0.4, 0.0]]), run.split()[0] not in ("stationary", "exit")
    np.save(tmp_path / "x.npy", x)
    family = ["--parameter", "strike=0.5"] * run.startswith("parameters")
    asked = ["--gradient", "--hessian", "--verify-gradient", "--paths", "8", *family]
    asked += ["--t", "0.25", "--time-derivative"] * has_time + ["--sensitivity"] * bool(family)
    asked += ["--control"] * run.startswith("control") + ["--should-stop"] * run.startswith(("stopping", "dates"))
    assert main(["eval", out, "--points", str(tmp_path / "x.npy"), *asked, *own]) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    table = {name: np.float32([row[name] for row in rows]) for name in rows[0]}
    assert len(rows) == 3 and all(np.isfinite(column).all() for column in table.values())
    np.testing.assert_allclose(table["value"], table["u"] + table["error"], rtol=1e-3, atol=1e-5)

    assert main(["report", out, "--out", str(tmp_path / "report.html"), *family, *own]) == 0
    assert "batch.starts" in (tmp_path / "report.html").read_text(encoding="utf-8")

    path = tmp_path / ("u.onnx" if RUNS.index(run) % 3 == 2 else "u.pt2")
    assert main(["export", out, str(path), *own]) == 0
    inputs = [np.full(3, 0.25 * has_time, np.float32), x] + [np.full(3, 0.5, np.float32)] * bool(family)
    u, du = exported_values(path, inputs)
    np.testing.assert_allclose(np.c_[u, du], np.c_[table["u"], table["du_1"], table["du_2"]], rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("kind", FOR_THE_DEFAULT)
@pytest.mark.parametrize("command", ["check", "solve"])
def test_the_papers_methods_refuse_what_only_the_default_recipe_takes(kind, command, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main([command, *words_of(f"{kind} II")[0]]) == 2
    assert "Leave `method` at auto" in capsys.readouterr().err
