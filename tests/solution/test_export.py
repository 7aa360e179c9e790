import json
import sys

import numpy as np
import pytest
import torch
from helpers import ROOT, run

from ismart_dist import Problem, Solution, Stopping, load, regions
from ismart_dist.cli import main
from ismart_dist.errors import InputError, ProblemError
from ismart_dist.networks.paper import PaperNetwork
from ismart_dist.runtime.staging.pointwise import Untraceable, trace
from ismart_dist.solution import containers

pytestmark = pytest.mark.filterwarnings("ignore:This run has failed")
STORED = ROOT / "tests" / "stored"
CLEAN = """
import json, sys
sys.modules["ismart_dist"] = None  # so that importing it fails
import numpy as np
path, inputs = sys.argv[1], {name: np.float32(value) for name, value in json.loads(sys.argv[2]).items()}
if path.endswith(".onnx"):
    import onnxruntime
    session = onnxruntime.InferenceSession(path)
    call = lambda rows: session.run(["u", "du"], {name: value[:rows] for name, value in inputs.items()})
else:
    import torch
    module = torch.export.load(path).module()
    call = lambda rows: module(*(torch.from_numpy(value[:rows]) for value in inputs.values()))
print(json.dumps([[part.tolist() for part in call(rows)] for rows in (1, 3)]))
"""


def check_in_a_clean_process(path, solution, t, x, **parameters):
    inputs = json.dumps({"t": t, "x": x, **parameters})
    found = json.loads(run([sys.executable, "-I", "-c", CLEAN, path, inputs], cwd=path.parent).stdout)
    for rows, (u, du) in zip((1, 3), found, strict=True):
        np.testing.assert_allclose(u, solution(t, x, **parameters)[:rows], rtol=1e-4, atol=1e-5)
        np.testing.assert_allclose(du, solution.gradient(t, x, **parameters)[:rows], rtol=1e-3, atol=1e-4)
    assert str(ROOT).encode() not in path.read_bytes()


def untrained(terminal, **more):
    torch.manual_seed(0)
    problem = Problem(2, 1.0, terminal, diffusion=1.0, region=regions.Box(-1, 1), **more)
    return Solution(problem, PaperNetwork(problem.solved, 4, 1, True, 5.0), None, {})


@pytest.mark.filterwarnings("ignore:Some points")
@pytest.mark.long
def test_pt2_serves_a_family_with_early_exercise(tmp_path):
    payoff = lambda x, strike: (strike - x.mean(1)).clamp(min=0)
    solution = untrained(payoff, stopping=Stopping(payoff, [0.5]), parameters={"strike": (0.9, 1.1)})
    solution.export(path := tmp_path / "f.pt2")
    x = [[0.9, 0.1], [-0.8, -0.9], [0.1, 0.3]]
    check_in_a_clean_process(path, solution, [0.0, 0.5, 1.0], x, strike=[1.0, 1.1, 0.95])


def test_the_command_exports_a_stored_default_network_to_onnx(tmp_path, capsys):
    pytest.importorskip("onnxruntime")
    folder = STORED / "format-1-auto"
    assert main(["export", str(folder), str(path := tmp_path / "f.onnx")]) == 0
    assert "-> u (B,), du (B, " in capsys.readouterr().out
    solution = load(folder)
    x = solution.problem.region.sample(3, solution.problem.dim).tolist()
    check_in_a_clean_process(path, solution, [0.0, 0.1, 0.3], x)


@pytest.mark.long
def test_onnx_takes_the_papers_network_and_a_product_in_float64(tmp_path):
    pytest.importorskip("onnxruntime")
    weights = torch.tensor([0.3, 0.7], dtype=torch.float64)
    untrained(lambda x: (x * weights).prod(1).erf()).export(tmp_path / "f.onnx")


def test_a_trace_holds_for_any_number_of_points():
    strike = torch.tensor(0.5)

    def function(x):
        y = torch.zeros(len(x), 2) + x * float(strike)
        y[y < 0] = 0.0
        return (torch.cat([y, y]).view(2, len(x), 2).sum(0),)

    x = torch.linspace(-1, 1, 40).view(20, 2)
    graph = trace(function, {"x": x}, {})
    assert all(torch.equal(graph(x[:rows])[0], function(x[:rows])[0]) for rows in (1, 2, 20))
    with pytest.raises(Untraceable, match="number of points"):
        trace(lambda x: (torch.stack([row.sum() for row in x]),), {"x": x}, {})


def test_a_function_that_cannot_be_exported_is_named(tmp_path):
    solution = untrained(lambda x: x.sum(1) if x.max() < 1e9 else x[:, 0])
    with pytest.raises(ProblemError, match="`terminal` cannot be exported: it branches"):
        solution.export(tmp_path / "f.pt2")
    with pytest.raises(InputError, match=r"\.pt2 or \.onnx"):
        solution.export(tmp_path / "f.pt")
    with pytest.raises(InputError, match="no control"):
        solution.export(tmp_path / "f.pt2", control=True)
    assert not list(tmp_path.iterdir())


def test_a_file_that_disagrees_does_not_replace_the_old_one(tmp_path, monkeypatch):
    monkeypatch.setattr(containers.Pt2, "write", lambda *given: b"new")
    monkeypatch.setattr(containers.Pt2, "read", lambda *given: lambda t, x: (t, x))
    (path := tmp_path / "f.pt2").write_bytes(b"old")
    with pytest.raises(ProblemError, match="is off by"):
        untrained(0.0).export(path)
    assert path.read_bytes() == b"old"
