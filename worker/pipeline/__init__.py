"""Samples to rows to scores to alarm events. The same for a file and for a stream."""
