"""The best control at a point, where there are jumps and constraints."""
