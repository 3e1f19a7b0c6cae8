"""Benchmark studies of voltage estimation on distribution feeders with few sensors."""
