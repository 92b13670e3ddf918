"""Reading what users write: bytes to TOML, TOML to checked tables, text to SymPy."""
