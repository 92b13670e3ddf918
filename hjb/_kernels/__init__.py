"""The hot loops. None knows a model: each calls compiled model functions by address."""
