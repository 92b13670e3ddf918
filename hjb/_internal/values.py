"""Value functions and their files."""

from hjb._value.netcdf import described
from hjb._value.slices import failing_as_os_error
