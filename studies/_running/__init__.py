"""`run` and `compare` from start to end, here or on a cluster."""
