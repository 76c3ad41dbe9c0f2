"""Models and asset state as bytes, in this release's formats and in earlier ones."""
