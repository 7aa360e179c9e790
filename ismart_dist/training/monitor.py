"""The progress bar, metrics.jsonl and TensorBoard, on rank 0."""

import sys
from typing import Any

from tqdm.auto import tqdm

from ..errors import InputError
from ..storage.folder import RunFolder
from .settings import Output


class Monitor:
    def __init__(self, output: Output, folder: RunFolder | None) -> None:
        self.folder = folder
        self.board: Any = None
        if output.tensorboard:
            try:
                from torch.utils.tensorboard import SummaryWriter
            except ImportError as error:
                raise InputError("`output.tensorboard` needs TensorBoard: pip install '.[tensorboard]'") from error
            if folder is None:
                raise InputError("`output.tensorboard` needs a run folder. Give `out`.")
            self.board = SummaryWriter(str(folder.path / "tensorboard"))
        layout = "{percentage:3.0f}%|{bar:30}| {elapsed}{postfix}"
        pace = {"mininterval": 1 if sys.stderr and sys.stderr.isatty() else 5, "delay": 1}
        self.bar = tqdm(total=1.0, bar_format=layout, disable=not output.progress, leave=False, **pace)

    def show(self, step: int, loss: float, budget_used: float) -> None:
        self.bar.set_postfix_str(f"step {step:,}, loss {loss:.2e}", refresh=False)
        self.bar.update(max(0.0, min(budget_used, 0.999) - self.bar.n))

    def record(self, line: dict[str, Any]) -> None:
        if self.folder is not None:
            self.folder.record(line)
        for name, value in line.items() if self.board is not None else ():
            self.board.add_scalar(name, value, line["step"])

    def close(self) -> None:
        self.bar.close()
        if self.board is not None:
            self.board.close()
