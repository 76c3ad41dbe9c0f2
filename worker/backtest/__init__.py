"""A file through the worker's own pipeline and learner, with memory in place of the services."""
