"""One scenario: solve, sample, score, and judge its claims."""
