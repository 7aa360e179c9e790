"""Races, ablations and costs. Only `ismart bench` imports them."""
