"""The batch scripts on a private SLURM: two logical nodes on loopback. Run with slurm/test.sh."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import ROOT, WHAT, free_port, has_checkpoint, run, solve_words, summary_of, values_of, wait_for

pytestmark = pytest.mark.slurm

CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket,cred_expire=10
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/ctld.pid
SlurmdPidFile={home}/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2,batch_sched_delay=1
ReturnToService=2
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[1]} CPUs=2
NodeName=n2 NodeHostname={host} NodeAddr=127.0.0.1 Port={ports[2]} CPUs=2
PartitionName=all Nodes=n1,n2 Default=YES State=UP
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    home = tmp_path_factory.mktemp("slurm")
    (home / "key").write_bytes(os.urandom(128))
    (home / "key").chmod(0o400)
    host = socket.gethostname().split(".")[0]
    (home / "slurm.conf").write_text(CONF.format(home=home, host=host, ports=[free_port() for _ in range(3)]))
    env = os.environ | {"SLURM_CONF": str(home / "slurm.conf"), "VENV": str(Path(sys.executable).parents[1])}
    files = [f"--{name}-file={home}/{name}" for name in ("key", "pid", "seed", "log")]
    daemons = [subprocess.Popen(["munged", "--foreground", "--force", f"--socket={home}/munge.socket", *files])]
    try:
        wait_for((home / "munge.socket").exists, 20)
        for command in (["slurmctld", "-D"], ["slurmd", "-D", "-N", "n1"], ["slurmd", "-D", "-N", "n2"]):
            daemons.append(subprocess.Popen(command, env=env))
        wait_for(lambda: subprocess.run(["sinfo", "-ho%D %t"], env=env, capture_output=True).stdout == b"2 idle\n", 60)
        yield env
    finally:
        subprocess.run(["scancel", "--partition=all"], env=env, timeout=60)
        for daemon in reversed(daemons):
            daemon.terminate()
            daemon.wait(60)


def submit(env, folder, script, options, words):
    """Edits the site lines as a user without GPUs would."""
    text = re.sub(r"#SBATCH --gres.*\n", "", (ROOT / "slurm" / script).read_text())
    (folder / script).write_text(text)
    command = [
        "sbatch",
        "--parsable",
        "--cpus-per-task=1",
        f"--output={folder}/%j.out",
        *options,
        folder / script,
        *words,
    ]
    return run(command, env=env | {"RUNS": str(folder)}, cwd=ROOT).stdout.strip()


def finish(env, job):
    wait_for(lambda: not run(["squeue", "-h"], env=env).stdout, 400)
    facts = run(["scontrol", "show", "job", job], env=env).stdout
    assert set(re.findall(r"JobState=(\w+)", facts)) == {"COMPLETED"}, facts
    return facts


def test_a_job_on_two_nodes_is_warned_then_pre_empted_and_loses_nothing(cluster, tmp_path):
    def newest():
        return max((tmp_path / "run" / "checkpoints").glob("*.safetensors"))

    def words(name):
        return solve_words(tmp_path / name, 1200, output__checkpoint_steps=20)[1:]

    job = submit(cluster, tmp_path, "multi-node.sbatch", ["--ntasks-per-node=1"], words("run"))
    wait_for(lambda: has_checkpoint(tmp_path / "run"))
    run(["scancel", "--signal=USR1", job], env=cluster)
    wait_for((tmp_path / "run" / "summary.json").exists)
    stopped = newest()
    wait_for(lambda: newest() != stopped)
    run(["scontrol", "requeue", job], env=cluster)  # what pre-emption does: TERM, then back to the queue
    assert "Restarts=2" in finish(cluster, job)
    assert (tmp_path / f"{job}.out").read_text().count("Stopped by a signal") == 2

    finish(cluster, submit(cluster, tmp_path, "one-node.sbatch", ["--ntasks-per-node=2"], words("whole")))
    assert summary_of(tmp_path / "run")["ranks"] == 2
    assert torch.equal(values_of(tmp_path / "run"), values_of(tmp_path / "whole"))


def test_a_job_is_requeued_although_a_rank_is_slow_to_exit(cluster, tmp_path):
    """As one that closes NCCL is. srun kills it, and then reports that signal and not the others' 75."""
    (tmp_path / "slow.py").write_text(f"""
import atexit, os, sys, time
sys.path.insert(0, {str(ROOT / "tests")!r})
from helpers import small_problem as problem
if os.environ["SLURM_PROCID"] == "1" and "SLURM_RESTART_COUNT" not in os.environ:
    atexit.register(time.sleep, 100)
""")
    words = [tmp_path / "slow.py", *solve_words(tmp_path / "run", 400, output__checkpoint_steps=20)[2:]]
    job = submit(cluster, tmp_path, "multi-node.sbatch", ["--ntasks-per-node=1"], words)
    wait_for(lambda: has_checkpoint(tmp_path / "run"))
    run(["scancel", "--signal=USR1", job], env=cluster)
    assert "Restarts=1" in finish(cluster, job) and summary_of(tmp_path / "run")["steps"] == 400


def test_one_task_and_an_array(cluster, tmp_path):
    finish(cluster, submit(cluster, tmp_path, "one-gpu.sbatch", [], [WHAT, "--steps", 5, "--out", tmp_path / "one"]))
    finish(cluster, submit(cluster, tmp_path, "array.sbatch", ["--array=0-2"], ["burgers-1d barrier", "--steps", 5]))
    runs = {path.parent.name: summary_of(path.parent)["settings"]["seed"] for path in tmp_path.glob("*/summary.json")}
    assert runs == {"one": 0, "burgers-1d-seed0": 0, "barrier-seed0": 0, "burgers-1d-seed1": 1}
