"""A simulated fleet on embedded servers."""
