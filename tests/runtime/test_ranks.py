"""Real processes under torchrun, mpirun, SLURM's variables and DeepSpeed, against one process."""

import os
import shutil
import sys

import pytest
from helpers import ISMART, ROOT, long, relative, run, slurm_tasks, solve_words, summary_of, torchrun, values_of

from ismart_dist.cli import main
from ismart_dist.runtime.launchers import Launch, discover, first_host

SCRIPT = ROOT / "tests" / "user_script.py"
MPIRUN = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--mca", "btl", "self,vader", "-n", 2]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    assert main(solve_words(folder)) == 0
    return values_of(folder)


@pytest.mark.parametrize(
    ("env", "launch"),
    [
        ({}, Launch()),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "8"}, Launch()),
        (
            {"SLURM_PROCID": "5", "SLURM_NTASKS": "8", "SLURM_STEP_ID": "0", "SLURM_LOCALID": "1"},
            Launch("srun", 5, 8, 1),
        ),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "1", "RANK": "3", "WORLD_SIZE": "4"}, Launch("torchrun", 3, 4)),
        ({"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "2"}, Launch("mpirun", 1, 2)),
    ],
)
def test_the_launcher_is_found(env, launch):
    assert discover(env) == launch


def test_the_first_host_of_a_node_list():
    assert [first_host(n) for n in ("gpu[07-09,12],cpu3", "a,b", "r[1-2]n[3-4]")] == ["gpu07", "a", "r1n3"]


def test_two_ranks_match_one_and_only_one_prints(alone, tmp_path):
    done = run([*torchrun(2), "-m", "ismart_dist", *solve_words(tmp_path)])
    assert relative(values_of(tmp_path), alone) < 1e-3
    assert summary_of(tmp_path)["ranks"] == 2 and done.stdout.count("Results are in") == 1


@pytest.mark.parametrize(
    ("ranks", "cases"), [long(3, "float64"), (2, "zero"), long(3, "more-float64"), long(2, "more-zero")]
)
def test_a_users_script_matches_one_process(ranks, cases, tmp_path):
    import user_script

    run([*torchrun(ranks), SCRIPT, cases, tmp_path])
    for name, (problem, settings, tolerance) in user_script.CASES[cases].items():
        same = {key: value for key, value in settings.items() if not key.startswith("parallel")}
        if settings.get("parallel.zero_stage"):
            same["optimizer.name"] = "adam"
        assert user_script.difference(problem, same, tmp_path / name) < tolerance, name


@pytest.mark.skipif(not shutil.which("mpirun"), reason="needs Open MPI")
@pytest.mark.parametrize("engine", ["ddp", long("deepspeed")])
def test_mpirun_matches(engine, alone, tmp_path):
    run([*MPIRUN, *ISMART, *solve_words(tmp_path, parallel__engine=engine)])
    assert relative(values_of(tmp_path), alone) < 1e-3 and summary_of(tmp_path)["ranks"] == 2


@pytest.mark.long
def test_slurms_variables_match(alone, tmp_path):
    tasks = slurm_tasks(solve_words(tmp_path))
    assert [task.wait(200) for task in tasks] == [0, 0]
    assert relative(values_of(tmp_path), alone) < 1e-3 and summary_of(tmp_path)["ranks"] == 2


@pytest.mark.long
def test_a_run_moves_between_ranks_and_engines(tmp_path):
    """Each part ends where the same part of a one-process run does, so the optimiser's state came along."""
    moved, kept, adam = tmp_path / "moved", tmp_path / "kept", {"optimizer__name": "adam"}
    for steps in (12, 24, 36):
        assert main(solve_words(kept, steps, **adam)) == 0
    assert main(solve_words(moved, 12, **adam)) == 0
    zero = {"parallel__engine": "deepspeed", "parallel__zero_stage": 3}
    run([*torchrun(2), "-m", "ismart_dist", *solve_words(moved, 24, **adam, **zero)])
    assert main(solve_words(moved, 36, **adam)) == 0
    assert relative(values_of(moved), values_of(kept)) < 1e-5


@pytest.mark.parametrize(
    ("module", "extra", "env", "keys"),
    [
        ("deepspeed", "deepspeed", {}, {"parallel__engine": "deepspeed"}),
        ("mpi4py", "mpi", {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "2"}, {}),
    ],
)
def test_a_missing_extra_names_its_install_command(module, extra, env, keys, tmp_path):
    code = f"import sys; sys.modules[{module!r}] = None; from ismart_dist.cli import main; sys.exit(main())"
    done = run([sys.executable, "-c", code, *solve_words(tmp_path, **keys)], 2, env=os.environ | env)
    assert f"pip install '.[{extra}]'" in done.stderr


@pytest.mark.long
def test_deepspeed_neither_times_a_step_nor_probes_its_operators():
    pytest.importorskip("deepspeed")
    code = """
import deepspeed
from helpers import quick, small_problem
deepspeed.ops._probe_compatible_ops = deepspeed.utils.timer.ThroughputTimer._synchronize = None
quick(small_problem(), steps=4, parallel={"engine": "deepspeed"})
"""
    run([sys.executable, "-c", code], cwd=ROOT / "tests")
