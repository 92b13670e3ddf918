"""The hot loops. None depends on a model: each calls the model's row functions by address."""
