"""The HTML report."""

from .page import Shown, render
from .points import NamedPoint, Request

__all__ = ["NamedPoint", "Request", "Shown", "render"]
