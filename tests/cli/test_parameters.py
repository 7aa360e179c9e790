import io
import re

import numpy as np
import pytest
from helpers import flags

from ismart_dist import Control, Problem, Stopping, load, regions
from ismart_dist.cli import main
from ismart_dist.errors import InputError
from ismart_dist.report import charts
from ismart_dist.solution.slices import cut_of

pytestmark = pytest.mark.filterwarnings("ignore:This run has failed")
TINY = {"batch.starts": 8, "network.width": 8, "network.depth": 1, "scheme.nodes": 2, "scheme.targets": "values"}
PUT, STEERED = (["--problem", f"{__file__}:{name}"] for name in ("put_family", "steered"))


def put_family():
    payoff = lambda x, strike: (strike - x[:, 0]).clamp(min=0)
    family = {"stopping": Stopping(payoff, [0.5]), "parameters": {"strike": (0.9, 1.1)}}
    return Problem(1, 1.0, payoff, diffusion=0.2, source=lambda u: 0.05 * u, region=regions.Line(0.7, 1.3), **family)


def steered():
    control = Control(2, lambda a: a.square().sum(1))
    return Problem(2, 0.2, lambda x: x.square().sum(1), drift=lambda a: a, diffusion=0.5, control=control)


def solved(factory, what):
    folder = factory.mktemp("run")
    assert main(["solve", what[1], "--out", str(folder), "--steps", "2", *flags(**TINY)]) == 0
    return folder


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return solved(tmp_path_factory, PUT)


def evaluate(folder, text, *words):
    (path := folder / "points.csv").write_text(text)
    return main(["eval", str(folder), "--points", str(path), *words])


def read(text):
    return np.genfromtxt(io.StringIO(text), delimiter=",", names=True)


@pytest.mark.filterwarnings("ignore:Some points")
def test_eval_finds_parameters_by_name_and_flags_their_range(folder, capsys):
    text = "Strike,t,spot\n1.05,0.5,0.7\n1.5,0,1\n"
    assert evaluate(folder, text, *PUT, "--sensitivity", "--should-stop") == 0
    out, err = capsys.readouterr()
    table, solution, at = read(out), load(folder, put_family()), ([0.5, 0], [0.7, 1])
    np.testing.assert_allclose(table["u"], solution(*at, strike=[1.05, 1.5]), rtol=1e-6)
    np.testing.assert_allclose(table["du_dstrike"], solution.sensitivity("strike", *at, strike=[1.05, 1.5]), rtol=1e-6)
    assert table["should_stop"].tolist() == solution.should_stop(*at, strike=[1.05, 1.5]).tolist()
    assert table["flagged"].tolist() == [0, 1] and "1 of 2 points have a parameter outside its range" in err
    assert evaluate(folder, "0.7\n1.0\n", *PUT, "--parameter", "strike=1.05", "--t", "0.5") == 0
    assert read(capsys.readouterr().out)["u"][0] == table["u"][0]


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("spot\n1.0\n", [], "`strike` is missing"),
        ("1.0,1.05\n0.9,1.05\n", [], "`strike` is missing"),
        ("spot,strike\n1.0,1.0\n0.9,\n", [], "`strike` is empty"),
        ("spot,strike\n1.0,1.0\n", ["--parameter", "strike=1"], "Leave one out"),
        ("spot,strike\n1.0,1.0\n", ["--columns", "strike"], "holds a parameter"),
        ("spot\n1.0\n", ["--parameter", "strik=1"], "Did you mean 'strike'"),
        ("spot\n1.0\n", ["--parameter", "strike=nan"], "one finite number"),
        ("spot,strike\n1.0,1.0\n", ["--control"], "has no control"),
    ],
)
def test_eval_refuses_before_it_writes(folder, text, words, message, capsys):
    assert evaluate(folder, text, *PUT, *words) == 2
    out, err = capsys.readouterr()
    assert not out and message in err


def test_a_control_problem_gives_its_feedback_and_slices_through_a_point(tmp_path_factory, capsys):
    folder = solved(tmp_path_factory, STEERED)
    solution, _ = load(folder, steered()), capsys.readouterr()
    assert evaluate(folder, "x1,x2\n0.5,-1\n", *STEERED, "--control") == 0
    assert read(capsys.readouterr().out)["a_2"] == pytest.approx(solution.control(0, [0.5, -1])[0, 1], rel=1e-6)
    first, last, _ = cut_of(solution, [0.5, -1]).slices
    assert (first.x[:, 1] == -1).all() and (last.x[:, 0] == 0.5).all()
    with pytest.raises(InputError, match="3 coordinates"):
        solution.plot(through=[1, 2, 3])


@pytest.mark.long
def test_the_report_shows_named_points_and_only_what_applied(folder, capsys):
    assert main(["report", str(folder), *PUT, "--at", "1,2"]) == 2 and "--at" in capsys.readouterr().err
    assert main(["report", str(folder), *PUT, "--at", "0.8", "--t", "0.5"]) == 0
    page, solution = (folder / "report.html").read_text(encoding="utf-8"), load(folder, put_family())
    assert float(re.search("<td>u</td><td>(.*?)<", page)[1]) == pytest.approx(solution(0.5, 0.8, strike=1)[0], rel=1e-5)
    assert all(words in page for words in ("∂u/∂x1", "∂u/∂strike", "strike = 1 (the middle", "network.width"))
    assert not any(words in page for words in ("scheme.alpha", "network.gamma", "parallel.", "tolerance_on"))
    assert "strike = 1.05." in solution.plot(strike=1.05).get_suptitle()


def test_one_estimate_is_not_drawn_as_a_curve():
    lines = [{"seconds": 1, "loss": 2.0}, {"seconds": 2, "loss": 1.0, "estimate": 0.1}]
    assert len(charts.convergence({"a": lines}).axes) == 1 and charts.convergence({"a": lines[1:]}) is None
    assert len(charts.convergence({"a": [*lines, {"seconds": 3, "loss": 1.0, "estimate": 0.05}]}).axes) == 2


@pytest.mark.long
def test_the_report_takes_the_flags_that_its_questions_name(folder, capsys):
    (path := folder / "points.csv").write_text("7203\n0.8\n0.9\n")
    words = ["report", str(folder), *PUT, "--points", str(path), "--parameter", "strike=1"]
    assert main(words) == 2 and "--header" in capsys.readouterr().err
    assert main([*words, "--header"]) == 0
    page, solution = (folder / "report.html").read_text(encoding="utf-8"), load(folder, put_family())
    assert float(re.search("<td>u</td><td>(.*?)<", page)[1]) == pytest.approx(solution(0, 0.8, strike=1)[0], rel=1e-5)
