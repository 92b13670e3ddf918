"""Verdicts, notes and tables in words."""
