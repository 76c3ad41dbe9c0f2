"""The method of Alamir and Dion (arXiv 2405.08349), and nothing else."""
