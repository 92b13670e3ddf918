"""The deterministic optimum by Pontryagin's principle, and the policies made from it."""

from proxy._optimum import Optimum
from proxy._solve import solve

__all__ = ["Optimum", "solve"]
