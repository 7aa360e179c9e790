"""The DeepSpeed engine, with ZeRO stages 0 to 3."""

import contextlib
import io
import logging
import os
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError
from .engines import Engine, MakeOptimizer, load_whole_state, whole_state
from .regression import Samples, squared_error
from .world import World

_MOMENTS = ("exp_avg", "exp_avg_sq")
_MPI_RANK = "OMPI_COMM_WORLD_LOCAL_RANK"


def _import_deepspeed(device: torch.device) -> Any:
    os.environ.setdefault("DS_ACCELERATOR", device.type)
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            import deepspeed
    except ImportError as error:
        raise InputError(
            "parallel.engine = 'deepspeed' needs DeepSpeed. "
            "Install it from the checkout with: pip install '.[deepspeed]'"
        ) from error
    logging.getLogger("DeepSpeed").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", ".*(all_gather_into|reduce_scatter)_tensor", FutureWarning)  # its own calls
    # Its shared-memory operator would compile for minutes at first start, and reading this table would probe them all.
    deepspeed.ops.__compatible_ops__ = vars(deepspeed.ops).get("__compatible_ops__", {}) | {"deepspeed_shm_comm": False}
    return deepspeed


@contextlib.contextmanager
def _without_mpi_rank() -> Iterator[None]:
    """DeepSpeed takes LOCAL_RANK for the number of the device, yet asserts that it equals Open MPI's local rank."""
    hidden = os.environ.pop(_MPI_RANK, None)
    try:
        yield
    finally:
        if hidden is not None:
            os.environ[_MPI_RANK] = hidden


class DeepSpeedEngine(Engine):
    """Only regression goes through DeepSpeed. Targets need ∇u and unequal numbers of calls between ranks,
    which stage 3 cannot do, so they are built on a plain replica filled from `weights()`."""

    def __init__(self, network: nn.Module, world: World, make_optimizer: MakeOptimizer, stage: int) -> None:
        super().__init__(network, world)
        self.deepspeed, self.stage = _import_deepspeed(world.device), stage
        os.environ.update(RANK=str(world.rank), WORLD_SIZE=str(world.size), LOCAL_RANK=str(world.device.index or 0))
        self.optimizer = make_optimizer(network.parameters())
        bucket = min(2**22, sum(parameter.numel() for parameter in network.parameters()) + 1024)
        bucket += -bucket % (2 * world.size)
        config = {
            "train_micro_batch_size_per_gpu": 1,
            "gradient_clipping": 0.0,  # its default of 1.0 would part from DDP
            "timers": {"throughput": {"enabled": False}},  # it would wait for the GPU twice a step
            "zero_allow_untested_optimizer": True,
            "zero_optimization": {
                "stage": stage,
                "reduce_bucket_size": bucket,
                "allgather_bucket_size": bucket,
                "stage3_prefetch_bucket_size": 0,
                "stage3_max_reuse_distance": 0,
                "stage3_param_persistence_threshold": 0,
            },
        }
        with contextlib.redirect_stdout(io.StringIO()):
            backend = torch.distributed.get_backend()
            self.deepspeed.init_distributed(backend, auto_mpi_discovery=False, verbose=False)
            groups = self.deepspeed.utils.groups
            if groups._WORLD_GROUP is None:  # its own copy of the group would wait for half an hour
                groups._WORLD_GROUP = torch.distributed.new_group(timeout=world.timeout)
            with _without_mpi_rank():
                self.engine = self.deepspeed.initialize(model=network, optimizer=self.optimizer, config=config)[0]

    def _accumulate(self, samples: Samples, last: bool) -> Tensor:
        self.engine.set_gradient_accumulation_boundary(last)
        # The engine hooks its output, and would take the pass that finds ∇u for the backward pass.
        loss = squared_error(self.engine if samples.slope is None else self.network, *samples.columns())
        self.engine.backward(loss * self.world.size)
        if not last:
            self.engine.step()  # only counts the chunk
        return loss.detach()

    def _update(self, rate: float) -> None:
        for group in self.optimizer.param_groups:
            group["lr"] = rate
        self.engine.step()

    def align(self) -> None:
        if self.stage == 0:  # from stage 1 on, one rank updates each weight
            super().align()

    def weights(self) -> dict[str, Tensor]:
        if self.stage < 3:
            return super().weights()
        state = dict(self.network.state_dict())
        for name, parameter in self.network.named_parameters():
            with self.deepspeed.zero.GatheredParameters([parameter]):
                state[name] = parameter.detach().clone()
        return state

    def _set_weight(self, parameter: nn.Parameter, value: Tensor) -> None:
        """From stage 1 on, the optimiser has a master copy of each weight."""
        if self.stage == 3:
            self.deepspeed.utils.safe_set_local_fp32_param(parameter, self._shard(value))
            parameter.ds_tensor.copy_(self._shard(value))  # type: ignore[attr-defined]
            return
        parameter.copy_(value)
        if self.stage:
            self.deepspeed.utils.safe_set_full_fp32_param(parameter, value)

    def _shard(self, value: Tensor) -> Tensor:
        """At stage 3, DeepSpeed's own calls for a whole tensor fail unless the ranks divide its size."""
        padded = nn.functional.pad(value.flatten(), (0, -value.numel() % self.world.size))
        return padded.chunk(self.world.size)[self.world.rank]

    def optimizer_state(self) -> dict[str, Tensor]:
        if self.stage == 0:
            return whole_state(self.optimizer, self.network)
        steps = [entry["step"] for entry in self.optimizer.state.values() if "step" in entry]
        state = {}
        for name, parameter in self.network.named_parameters() if steps else ():
            state[f"{name}/step"] = steps[0].clone()
            for moment in _MOMENTS:
                state[f"{name}/{moment}"] = self.deepspeed.utils.safe_get_full_optimizer_state(parameter, moment).cpu()
        return state

    def load_optimizer_state(self, state: dict[str, Tensor], blank: Samples) -> None:
        if self.stage == 0:
            load_whole_state(self.optimizer, self.network, state)
            return
        self.step([blank], 1, 0.0)  # allocates the shards of the state
        for name, parameter in self.network.named_parameters():
            for moment in _MOMENTS:
                self._set_moment(parameter, moment, state[f"{name}/{moment}"].to(self.world.device))
        for entry in self.optimizer.state.values():
            entry["step"].copy_(state[f"{name}/step"])

    def _set_moment(self, parameter: nn.Parameter, moment: str, value: Tensor) -> None:
        if self.stage < 3:
            self.deepspeed.utils.safe_set_full_optimizer_state(parameter, value, moment)
        else:
            self.deepspeed.utils.safe_set_local_optimizer_state(parameter, self._shard(value), moment)
