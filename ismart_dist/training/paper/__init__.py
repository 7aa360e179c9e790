"""The paper's recipe: its three methods, its network and Adam."""

from .recipe import PaperRecipe, falling_rate, make_network
from .starts import draw_beta_starts, move_ahead

__all__ = ["PaperRecipe", "draw_beta_starts", "falling_rate", "make_network", "move_ahead"]
