"""What the detector and the worker both build on. Nothing of the method is here."""
