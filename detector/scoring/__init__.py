"""The compiled loop, and the state that it keeps for each asset."""
