"""A solved value function: its queries, its feedback policy and its file."""
