"""Learning from an operator's verdict."""
