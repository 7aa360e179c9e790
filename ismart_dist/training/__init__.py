"""The loop, the pilot, the recipes and their controllers."""

from .loop import train
from .options import Options, Progress
from .settings import Settings

__all__ = ["Options", "Progress", "Settings", "train"]
