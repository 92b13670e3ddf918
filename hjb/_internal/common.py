"""Errors, warnings, types and the problem itself."""

from hjb._atomic import replacing
from hjb._errors import TooLarge, excerpt, located, unknown
from hjb._problem import Control, document_of, remembered, without_noise
from hjb._types import Expr, Floats, Ints, Progress, silent
from hjb._warnings import Caveat, Kind
