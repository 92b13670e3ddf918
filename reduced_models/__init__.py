"""The shipped models, reductions of any model, and its disease-free equilibrium and R0."""

from reduced_models._model import Model, load, names
from reduced_models._reproduction import Reproduction

__all__ = ["Model", "Reproduction", "load", "names"]
