"""Batches through the detector, and the episodes and residuals that come of them."""
