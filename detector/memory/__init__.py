"""The flat arrays that compiled code reads and writes."""
