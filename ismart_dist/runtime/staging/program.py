"""A graph as straight Python, each line of which remembers the user's line that it came from."""

import traceback
from typing import Any

from torch import fx

from .recording import LINES


class Program:
    """Calls the graph, whose `get_attr` nodes are read from `holder`. A recording or an error names the user's line."""

    def __init__(self, graph: fx.Graph) -> None:
        code, lines = graph.python_code("self"), {node.name: node.meta.get("line") for node in graph.nodes}
        assigned = (text.strip().partition(" = ")[0] for text in code.src.splitlines())
        self._lines = {number: lines.get(name) for number, name in enumerate(assigned, 1)}
        self._globals: dict[str, Any] = code.globals | {LINES: self._lines}
        exec(compile(code.src, "<traced graph>", "exec"), self._globals)

    def __call__(self, *arguments: Any, holder: Any = None) -> Any:
        try:
            return self._globals["forward"](holder, *arguments)
        except Exception as error:
            for frame, number in traceback.walk_tb(error.__traceback__):
                if frame.f_globals is self._globals and self._lines[number]:
                    error.add_note(f"The operator was traced from {self._lines[number]}.")
            raise
