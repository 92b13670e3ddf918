"""The slack: the most by which any policy could beat a given one, from paths seen in hindsight."""
