"""Samples onto a time grid: ticks, held values and stops."""
