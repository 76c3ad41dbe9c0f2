"""Work that changes models, all of it off the scoring loop."""
