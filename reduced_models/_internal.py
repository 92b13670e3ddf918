"""What the packages above may use beyond the public names. It is no part of the public API."""

from reduced_models._model import SHIPPED
