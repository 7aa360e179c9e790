"""Paths and stop-gradient targets. Tensors in, tensors out; nothing here knows a rank."""
