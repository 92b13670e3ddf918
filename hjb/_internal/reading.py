"""Users' files and expressions."""

from hjb._input.conditions import parse_condition
from hjb._input.problem_file import check_version, forbid, with_signals
from hjb._syntax.expressions import check_name, normalise, parse, parse_number
from hjb._syntax.schema import AxisKeys, SolverTable
from hjb._syntax.tables import Formula, Name, Named, Number, Table, validate
from hjb._syntax.toml_file import read_toml
