"""CUDA graphs: all the kernels of a recording in one launch. Capturing follows what Inductor does for its own."""

import gc
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, fx

from .. import private
from .recording import located


class NotCaptured(Exception):
    """Its text says why."""


class Graph:
    """A function on fixed buffers. A call copies its arguments in, replays, and copies the results out."""

    def __init__(self, graph: Any, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        self._graph, self._inputs, self._outputs = graph, inputs, outputs

    @property
    def is_open(self) -> bool:
        return self._graph is not None

    @torch.no_grad()
    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        private.copy_all(self._inputs, inputs)
        self._graph.replay()
        private.copy_all(results := [torch.empty_like(output) for output in self._outputs], self._outputs)
        return results

    def close(self) -> None:
        graph, self._graph, self._inputs, self._outputs = self._graph, None, (), ()
        graph.reset()


class Pool:
    """The graphs on one device. They share their memory, so it is the peak of the largest and not the sum of all.

    That is safe in any order of replays, since each graph's results are copied out before the next one runs.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self._graphs = device, list[Graph]()
        self._stream = torch.cuda.Stream(device)  # torch's own belongs to the device that first captured
        self._handle = torch.cuda.graph_pool_handle()

    def release(self) -> None:
        """Close all graphs. Left to the garbage collector, one could be destroyed during a later capture."""
        if self._graphs:
            torch.cuda.synchronize(self.device)
        while self._graphs:
            self._graphs.pop().close()
        self._handle = torch.cuda.graph_pool_handle()  # a pool that has lost its last graph cannot be used again

    @torch.no_grad()
    def capture(
        self, module: fx.GraphModule, examples: Sequence[Tensor], captured: Sequence[Tensor], written: Sequence[Tensor]
    ) -> Graph:
        """`module` takes tensors like `examples`, and then `captured`. Those that are `written` keep their values."""
        inputs, before = [tensor.clone() for tensor in examples], [tensor.clone() for tensor in written]
        with torch.cuda.device(self.device):
            try:
                self._rehearse(module, [*inputs, *captured])
            finally:
                private.copy_all(written, before)
            try:
                with self._capturing(graph := torch.cuda.CUDAGraph()):
                    outputs = [part.contiguous() for part in module(*inputs, *captured)]
            except RuntimeError as error:
                self._recover()
                reason = str(error.__context__ or error).partition("\n")[0]
                raise NotCaptured(f"CUDA could not capture it: {reason}") from None
        self._graphs.append(Graph(graph, inputs, outputs))
        return self._graphs[-1]

    def _rehearse(self, module: fx.GraphModule, arguments: Sequence[Tensor]) -> None:
        """An operator that waits for the device would spoil a capture. Here it raises, and its line is known."""
        rehearsal, mode = _Rehearsal(module), torch.cuda.get_sync_debug_mode()
        try:
            with warnings.catch_warnings(action="ignore"):  # that the mode is a prototype
                torch.cuda.set_sync_debug_mode("error")
            rehearsal.run(*arguments)
        except RuntimeError as error:
            if "synchronizing" not in str(error):
                raise
            name = str(rehearsal.node.target).removeprefix("aten.").partition(".")[0].strip("_")
            raise NotCaptured(located(f"its `{name}` waits for the GPU", rehearsal.node.meta.get("line"))) from None
        finally:
            torch.cuda.set_sync_debug_mode(mode)

    @contextmanager
    def _capturing(self, graph: Any) -> Iterator[None]:
        """cuBLAS keeps a workspace for each stream, and destroying any graph of that stream frees it (torch issue
        193402). Cleared before and after, it belongs to the pool instead. NCCL's watchdog may call CUDA meanwhile."""
        collecting = gc.isenabled()
        gc.disable()
        private.clear_cublas_workspaces()
        try:
            with (
                torch.cuda.stream(torch.cuda.current_stream()),  # a capture that fails does not put it back
                torch.cuda.graph(graph, self._handle, self._stream, capture_error_mode="thread_local"),
            ):
                yield
        finally:
            private.clear_cublas_workspaces()
            if collecting:
                gc.enable()

    def _recover(self) -> None:
        """After a failed capture, the allocator and the default generator believe that it goes on until one ends."""
        with suppress(RuntimeError):
            private.stop_allocating_to(self._handle, self.device)
        self.release()
        with self._capturing(graph := torch.cuda.CUDAGraph()):
            torch.zeros((), device=self.device)
        graph.reset()
        self.release()


class _Rehearsal(fx.Interpreter):
    node: fx.Node

    def run_node(self, n: fx.Node) -> Any:
        self.node = n
        return super().run_node(n)
