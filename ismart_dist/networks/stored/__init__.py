"""What only the files of past releases need. It is frozen: their values must stay as they are, even wrong ones."""

from typing import Any

from .evolved import CallNumbered


def rebuild_as_released(network: Any) -> None:
    """Give a network that has just been built from a spec of formats 1 to 3 the parts that it had then."""
    if getattr(network, "evolved", None) is not None:
        network.evolved = CallNumbered(network.evolved)
    if getattr(network, "breaks", None) is not None:
        for index, rounded in enumerate(network.breaks.rounded):
            network.breaks.rounded[index] = CallNumbered(rounded)
