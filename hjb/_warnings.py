"""Warnings that travel with a result. To users they are plain strings."""

from enum import StrEnum
from typing import Any


class Kind(StrEnum):
    ACCURACY = "accuracy"  # the tolerance was not met
    BOX = "box"  # paths go where the solution does not reach
    BOUND = "bound"  # a state's bound shapes the result
    DISAGREEMENT = "disagreement"  # two methods differ by more than their errors
    TIME_STEP = "time step"
    SAMPLING = "sampling"  # a standard error cannot be trusted
    CONSTRAINT = "constraint"


class Caveat(str):
    """A warning's text, with what it is about and the setting that would help, if one would."""

    kind: Kind
    setting: str

    def __new__(cls, text: str, kind: Kind, setting: str = "") -> "Caveat":
        made = super().__new__(cls, text)
        made.kind, made.setting = kind, setting
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        return Caveat, (str(self), self.kind, self.setting)
