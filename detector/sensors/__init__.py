"""Kinds of sensor, missing values, resolution and counters."""
