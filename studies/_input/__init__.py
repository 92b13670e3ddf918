"""From a study file to checked scenarios."""
