"""Users' functions as graphs of torch's operators: how they are made and run, and what can be proved from them."""

from .graph import ROWS, FunctionGraph, Runner, name_of

__all__ = ["ROWS", "FunctionGraph", "Runner", "name_of"]
