"""launch/gpu.sh and `ismart bench gpu`, rehearsed on the CPU."""

import json
import os
import sys
from types import SimpleNamespace

import pytest
import torch
from helpers import ROOT, long, run

from ismart_dist.cli import gpu, gpu_checks, main
from ismart_dist.runtime import Stager, private
from ismart_dist.runtime.staging import graphs

REHEARSAL = ["--set", "device=cpu"]


@pytest.mark.long
def test_the_whole_job_runs_from_a_checkout_that_is_not_installed(tmp_path):
    """Nothing answers a question about the package's installed version, as in an environment that never had it."""
    (tmp_path / "sitecustomize.py").write_text("""
import importlib.metadata as metadata
found = metadata.distribution
metadata.distribution = lambda name: found(name.replace("ismart", "absent"))
""")
    env = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(tmp_path)}
    done = run([ROOT / "launch" / "gpu.sh", *REHEARSAL, "--json", "found.json"], env=env, cwd=tmp_path)
    rows = json.loads((tmp_path / "found.json").read_text())["gpu"]
    assert list(dict.fromkeys(row["check"] for row in rows)) == list(gpu_checks.CHECKS)
    assert all(row["result"] in done.stdout for row in rows)
    assert {row["status"] for row in rows} == {"ok", "measured", "skipped"} and rows[-1]["figures"]["published"] == [
        1.62e-3,
        1.5e-3,
    ]
    assert all(row["figures"]["launches"] > 50 for row in rows if row["check"] == "steps")


def statuses(check, folder):
    (folder / "log").touch()
    gpu_checks.main(check, {"device": "cpu"}, folder)
    return {row["case"]: row["status"] for row in map(json.loads, (folder / "rows").read_text().splitlines())}


@pytest.mark.long
@pytest.mark.parametrize("check", ["agreement", "graphs"])
def test_the_checks_pass_on_a_simulated_gpu(check, card, tmp_path, monkeypatch):
    monkeypatch.setattr(private, "inductor", lambda graph, *_: graph)  # the card replays operators, and sees no C++
    assert {status for case, status in statuses(check, tmp_path).items() if "device" not in case} == {"ok"}


def fails_to_capture(*_):
    raise graphs.NotCaptured("it is told to fail")


@pytest.mark.parametrize(
    ("check", "case", "broken"),
    [
        long("agreement", "targets for ∇u", (graphs.Pool, "capture", fails_to_capture)),
        long("graphs", "two solves", (Stager, "release", lambda self: None)),
        long("graphs", "a function that waits", (Stager, "lose", lambda *_: None)),
    ],
)
def test_a_check_fails_if_graphs_are_lost_or_left_open(check, case, broken, card, tmp_path, monkeypatch):
    cases = gpu_checks.CHECKS[check].cases
    monkeypatch.setitem(gpu_checks.CHECKS, check, gpu_checks.Check(lambda bench: {case: cases(bench)[case]}, 0))
    monkeypatch.setattr(*broken)
    assert statuses(check, tmp_path) == {case: "FAILED"}


def test_it_goes_on_past_a_crash_and_a_hang_and_reports_both(tmp_path, monkeypatch, capsys):
    row = {"check": "preset", "case": "", "status": "ok", "result": "fine"}
    programs = {
        "resume": "import os; print('a device-side assert', flush=True); os._exit(9)",
        "ranks": "import time; time.sleep(300)",
        "preset": f"import sys; open(sys.argv[1] + '/rows', 'w').write({json.dumps(row)!r})",
    }
    monkeypatch.setattr(gpu, "_command", lambda name, keys, folder: [sys.executable, "-c", programs[name], folder])
    monkeypatch.setattr(
        gpu, "CHECKS", {name: gpu_checks.Check(None, 1 if name == "ranks" else 99) for name in programs}
    )
    monkeypatch.setattr(gpu, "check_keys", lambda keys: None)
    assert main(["bench", "gpu", "--all-presets", "--json", str(tmp_path / "found.json")]) == 1
    statuses = [row["status"] for row in json.loads((tmp_path / "found.json").read_text())["gpu"]]
    assert statuses == ["FAILED"] * 2 + ["ok"] * 12
    out = capsys.readouterr().out
    assert "code 9; a device-side assert" in out and "did not end within 1 s" in out


def test_a_case_that_differs_or_raises_fails_and_the_next_is_run(tmp_path, monkeypatch):
    gaps, staged = iter([1e-3, None, 0.0, 0.0, 0.0, 0.0]), {"refused": {}, "recorded": {"regression": 1}}
    monkeypatch.setattr(gpu_checks.Bench, "solve", lambda *_: SimpleNamespace(summary={"replayed": staged}))
    monkeypatch.setattr(gpu_checks, "difference", lambda *_: next(gaps))
    (tmp_path / "log").touch()
    gpu_checks.main("agreement", {"device": "cpu"}, tmp_path)
    rows = [json.loads(line) for line in (tmp_path / "rows").read_text().splitlines()]
    assert [row["status"] for row in rows] == ["FAILED"] * 2 + ["ok"] * 4 and "TypeError" in rows[1]["result"]


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a usable GPU")
def test_without_a_gpu_it_is_not_rehearsed_unasked(capsys):
    assert main(["bench", "gpu"]) == 2 and "--set device=cpu" in capsys.readouterr().err
