"""From SymPy to machine code that the kernels can call."""
