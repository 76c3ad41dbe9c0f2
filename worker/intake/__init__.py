"""Turning sensor messages into samples."""
