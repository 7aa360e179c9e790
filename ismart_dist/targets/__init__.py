"""Stop-gradient targets: the Newton targets of the default recipe, and the three methods of the paper."""
