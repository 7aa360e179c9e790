"""The loop, its recipes, its optimiser and its files."""

from .loop import train
from .settings import Settings

__all__ = ["Settings", "train"]
