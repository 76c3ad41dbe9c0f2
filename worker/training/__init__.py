"""What is collected of an asset, and the models and calibrations that are learned from it."""
