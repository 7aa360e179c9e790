import ast
import base64
import graphlib
import io
import json
import re

import numpy as np
import pytest
from helpers import ROOT, WHAT, flags, small_problem, solve_words

from ismart_dist import load
from ismart_dist.cli import main
from ismart_dist.cli.sources import resolve

POINTS = np.array([[0.5, -0.25, 0.125], [0.0, 0.75, -1.0]])
CONFIG = '# Größe\nproblem = "hjb-1"\nsteps = 3\n\n[network]\nwidth = 8\n'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "<b>run & $co$"
    assert main(solve_words(folder, 40, output__tensorboard="true")) == 0
    return folder


def test_a_run_folder_is_complete_and_its_config_solves_again(folder):
    names = {path.name for path in folder.iterdir()}
    assert {"config.toml", "run.json", "metrics.jsonl", "summary.json", "solution.safetensors", "tensorboard"} <= names
    assert main(["solve", str(folder / "config.toml"), "--out", str(folder.parent / "again")]) == 0
    assert (load(folder, small_problem())(0, POINTS) == load(folder.parent / "again", small_problem())(0, POINTS)).all()


@pytest.mark.parametrize("name", ["points.csv", "points.npy"])
def test_eval_writes_values_gradients_and_error_bars(folder, name, tmp_path, capsys):
    np.save(tmp_path / name, POINTS) if name.endswith("npy") else np.savetxt(tmp_path / name, POINTS, delimiter=",")
    words = ["--points", str(tmp_path / name), "--t", "0.1", "--gradient", "--verify", "--paths", "16"]
    assert main(["eval", str(folder), "--problem", WHAT, *words]) == 0
    table, solution = (
        np.genfromtxt(io.StringIO(capsys.readouterr().out), delimiter=",", names=True),
        load(folder, small_problem()),
    )
    np.testing.assert_allclose(table["u"], solution(0.1, POINTS), rtol=1e-6)
    np.testing.assert_allclose(table["du_3"], solution.gradient(0.1, POINTS)[:, 2], rtol=1e-6)
    np.testing.assert_allclose(table["value"], table["u"] + table["error"], atol=1e-6)


def test_eval_flags_stray_points_and_writes_nothing_from_a_bad_table(folder, tmp_path, capsys):
    words = ["eval", str(folder), "--problem", WHAT, "--points", str(path := tmp_path / "points.csv")]
    path.write_text("t,x1,x2,x3\n0,0,0,0\n9,0,0,0\n")
    assert main(words) == 0
    out, err = capsys.readouterr()
    assert [line[-1] for line in out.split()[1:]] == ["0", "1"] and "1 of 2 points lie outside [0, T]" in err
    path.write_text("0,0,0\n0,0\n")
    assert main(words) == 2
    out, err = capsys.readouterr()
    assert not out and "line 2" in err


def test_the_report_is_self_contained_and_names_stay_text(folder, tmp_path):
    main(solve_words(tmp_path / "other", 5))
    assert (
        main(["report", str(folder), str(tmp_path / "other"), "--problem", WHAT, "--out", str(tmp_path / "r.html")])
        == 0
    )
    page = (tmp_path / "r.html").read_text()
    pictures = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    assert len(pictures) == page.count("src=") == 4 and b"<svg" in base64.b64decode(pictures[0])
    assert "<b>" not in page and "&lt;b&gt;run &amp; $co$" in page


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["hjb-9"], "Did you mean"),
        (["hjb-1", "--set", "netwrk.width=3"], "Did you mean 'network.width'"),
        (["hjb-1", "--set", "problem.dim=0"], "`problem.dim` must be a whole number"),
        (["hjb-1", "--seconds", "-1"], "`seconds` must be a number above zero"),
        (["barenblatt", "--set", "method=I"], "needs a constant diffusion"),
        (["missing.py:problem"], "There is no file"),
        (
            ["hjb-1", *flags(parallel__engine="deepspeed", parallel__zero_stage=2, optimizer__name="soap")],
            "flat shards",
        ),
        (["hjb-1", *flags(parallel__engine="deepspeed", dtype="float64")], "float64"),
    ],
)
def test_bad_input_is_one_paragraph_and_leaves_the_folder_usable(words, message, tmp_path, capsys):
    assert main(["solve", *words, "--out", str(tmp_path)]) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
    assert main(solve_words(tmp_path, 1)) == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_config_saved_on_windows(encoding, tmp_path):
    (tmp_path / "a.toml").write_bytes(CONFIG.replace("\n", "\r\n").encode(encoding))
    settings = resolve(str(tmp_path / "a.toml"), {}).settings
    assert (settings.steps, settings.network.width) == (3, 8)


def test_list_check_and_bench(tmp_path, capsys):
    assert main(["list"]) == main(["check", WHAT]) == 0
    assert main(["bench", "burgers-1d", "--steps", "3", "--json", str(tmp_path / "b.json")]) == 0
    out, row = capsys.readouterr().out, json.loads((tmp_path / "b.json").read_text())["runs"][0]
    assert all(words in out for words in ("paper/hjb-3b", "ms per step", "2.98e-03", f"{row['errors']['t=0']:.2e}"))


def test_imports_point_one_way():
    layers = ["errors", "files", "runtime", "problem", "regions", "domains", "networks", "paths", "targets", "optim"]
    layers += [
        "storage",
        "solution",
        "training",
        "benchmarks",
        "api",
        "studies",
        "report",
        "cli",
        "__init__",
        "__main__",
    ]
    modules = {
        path.relative_to(ROOT / "ismart_dist").with_suffix("").parts: path
        for path in (ROOT / "ismart_dist").rglob("*.py")
    }
    needs = {parts: set() for parts in modules}
    for parts, path in modules.items():
        text = path.read_text()
        tree = ast.parse(text)
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*parts[: -node.level], *(node.module.split(".") if node.module else ()))
                for alias in node.names:
                    options = [(*base, alias.name), (*base, alias.name, "__init__"), base, (*base, "__init__")]
                    target = next(option for option in options if option in modules)
                    assert layers.index(target[0]) <= layers.index(parts[0]), path
                    if node in tree.body:
                        needs[parts].add(target)
        assert parts[0] == "runtime" or not re.search(r"torch\.distributed|(import|from) (deepspeed|mpi4py)", text), (
            path
        )
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(modules)  # it raises on a cycle
