"""Events from ticketing systems, turned into feedback."""
