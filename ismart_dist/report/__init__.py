"""The HTML report."""

from .page import Shown, render

__all__ = ["Shown", "render"]
