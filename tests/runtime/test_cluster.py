"""What clusters do to a run: restarts on several nodes, unlike processors, odd networks and file systems."""

import errno
import fcntl
import os
import signal
import socket
import subprocess
import sys

import pytest
import torch
from helpers import free_port, has_checkpoint, relative, slurm_tasks, solve_words, summary_of, values_of, wait_for

from ismart_dist import InputError
from ismart_dist.cli import main
from ismart_dist.runtime import interfaces
from ismart_dist.runtime.devices import Seat


def script(folder, text):
    """A program that runs `ismart` after `text`."""
    head = "import os, signal, sys, time, torch\nfrom ismart_dist.training.trainer import Trainer\n"
    (folder / "program.py").write_text(f"{head}{text}\nfrom ismart_dist.cli import main\nsys.exit(main())\n")
    return [sys.executable, folder / "program.py"]


def ended(tasks, seconds=200):
    try:
        return [task.wait(seconds) for task in tasks]
    finally:
        for task in tasks:
            task.terminate()


@pytest.mark.long
def test_two_torchrun_agents_meet_again_when_only_one_has_counted_a_restart(tmp_path):
    """Rank 0 is stuck, as it would be in NCCL, so its agent restarts it for the other's sake and counts nothing."""
    program = script(
        tmp_path,
        f"""
step, mark = Trainer.step, {str(tmp_path)!r} + "/failed-"
def failing(self, progress):
    if self.position.step == 5 and not os.path.exists(mark + str(self.world.rank)):
        open(mark + str(self.world.rank), "w").close()
        self.world.sum([0.0])
        if self.world.rank:
            os.kill(os.getpid(), signal.SIGKILL)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        time.sleep(300)
    if self.position.step == 19:
        open(mark + "count-" + os.environ["TORCHELASTIC_RESTART_COUNT"], "w").close()
    return step(self, progress)
Trainer.step = failing""",
    )
    meeting = ["--rdzv-backend=c10d", f"--rdzv-endpoint=127.0.0.1:{free_port()}", "--local-addr=127.0.0.1"]
    agent = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--max-restarts=1", *meeting, program[1]]
    words = solve_words(tmp_path / "run", output__checkpoint_steps=3, parallel__timeout=60)
    agents = [subprocess.Popen([*agent[:-1], f"--rdzv-conf=is_host={host}", agent[-1], *words]) for host in (1, 0)]
    assert ended(agents) == [0, 0]
    assert {path.name[-1] for path in tmp_path.glob("failed-count-*")} == {"0", "1"}
    assert summary_of(tmp_path / "run")["steps"] == 20


@pytest.mark.long
def test_a_rank_that_is_stuck_on_its_device_ends_with_code_4_when_another_dies(tmp_path):
    program = script(
        tmp_path,
        """
from ismart_dist.runtime import world
world.World.lifeline = lambda self: world.Lifeline(world._side_group("lifeline", self.timeout))  # as on a GPU
step = Trainer.step
Trainer.step = lambda self, progress: time.sleep(300) if self.position.step == 25 else step(self, progress)""",
    )
    assert ended(slurm_tasks(solve_words(tmp_path / "whole"), program=program)) == [0, 0]
    tasks = slurm_tasks(solve_words(tmp_path / "run", 99, output__checkpoint_steps=25), program=program)
    wait_for(lambda: has_checkpoint(tmp_path / "run"))
    tasks[1].send_signal(signal.SIGKILL)
    assert ended(tasks, 60) == [4, -9]


@pytest.mark.long
def test_ranks_on_unlike_processors_keep_the_same_weights(tmp_path):
    """Rank 1 uses other kernels. The weights are read at step 95, the last before a broadcast."""
    program = script(
        tmp_path,
        f"""
step = Trainer.step
def watched(self, progress):
    if self.position.step == 95:
        weights = torch.cat([p.flatten() for p in self.engine.network.parameters()])
        torch.save(weights, f"{tmp_path}/{{self.world.rank}}")
    return step(self, progress)
Trainer.step = watched""",
    )
    unlike = [{}, {"ATEN_CPU_CAPABILITY": "default", "MKL_CBWR": "COMPATIBLE"}]
    assert ended(slurm_tasks(solve_words(tmp_path / "run", 96), program=program, own=unlike)) == [0, 0]
    assert relative(*(torch.load(tmp_path / rank).detach() for rank in "01")) < 2e-6


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a usable GPU")
def test_one_node_whose_gpu_fails_ends_all_ranks_with_the_cause(tmp_path):
    tasks = slurm_tasks(
        solve_words(tmp_path, device="auto"), own=[{}, {"SLURM_STEP_GPUS": "0"}], stderr=subprocess.PIPE
    )
    assert ended(tasks, 100) == [2, 2] and b"Rank 1, on" in tasks[0].stderr.read()


def test_gloo_is_pointed_at_the_route_to_the_other_hosts(monkeypatch):
    """The hosts' names resolve to loopback. `lo` stands in for the interface between them."""
    monkeypatch.delenv(interfaces.VARIABLE)
    assert interfaces.address_towards("127.0.1.1") is None
    routes = {"b's address": "127.0.0.1"}
    monkeypatch.setattr(interfaces, "address_towards", routes.get)
    loopback, seats = socket.if_indextoname(1), [Seat("a"), Seat("b", "b's address")]
    assert interfaces.reachable_interface(seats, 0) == loopback
    assert interfaces.reachable_interface([Seat("a"), Seat("b", "127.0.0.1")], 1) == loopback
    assert interfaces.reachable_interface([Seat("a"), Seat("a", "127.0.0.1")], 1) is None
    with pytest.raises(InputError, match="GLOO_SOCKET_IFNAME"):
        interfaces.reachable_interface(seats, 1)
    routes["a"] = "a's address"
    assert interfaces.reachable_interface(seats, 0) is None


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_is_used_with_a_warning(number, tmp_path, monkeypatch, capsys):
    def refuse(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", refuse)
    (tmp_path / ".lock").touch()  # as a killed run leaves it
    assert main(solve_words(tmp_path, 2)) == 0 and "has no locks" in capsys.readouterr().err
    assert values_of(tmp_path).isfinite().all()


def test_deepspeed_keeps_our_timeout(tmp_path):
    program = script(
        tmp_path,
        """
step = Trainer.step
def watched(self, progress):
    backend = self.engine.engine.data_parallel_group._get_backend(torch.device("cpu"))
    assert backend.options._timeout.total_seconds() == 77
    return step(self, progress)
Trainer.step = watched""",
    )
    words = solve_words(tmp_path / "run", 1, parallel__engine="deepspeed", parallel__timeout=77)
    assert ended([subprocess.Popen([*program, *words])]) == [0]
