"""From healthy rows to a calibrated model."""
