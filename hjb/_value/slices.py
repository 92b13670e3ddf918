"""The values at saved times: an array if they are small, and otherwise a netCDF variable."""

import contextlib
import functools
import os
import tempfile
import threading
from typing import Any

import numpy as np

from hjb._errors import InputError
from hjb._types import Floats

IN_MEMORY = 400_000_000  # bytes
CACHED = 5  # a cubic in time reads four
NETCDF_LOCK = threading.RLock()  # the HDF5 library is not thread-safe


class StoredSlices:
    """Reads each slice from its file when it is first needed."""

    def __init__(self, dataset: Any, name: str) -> None:
        self._dataset, self._name = dataset, name
        self._variable = dataset["value"]
        self._variable.set_auto_maskandscale(False)
        self._read = functools.lru_cache(CACHED)(self._read_now)

    def __len__(self) -> int:
        return len(self._variable)

    def __getitem__(self, index: int) -> Floats:
        with NETCDF_LOCK:
            return self._read(index)

    def __setitem__(self, index: int, values: Floats) -> None:
        with NETCDF_LOCK, failing_as_os_error():
            self._variable[index] = values.reshape(self._variable.shape[1:])

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self.load(),)  # another machine cannot see the file

    def load(self) -> Floats:
        slices = np.empty((len(self), self[0].size))
        for index in range(len(self)):
            slices[index] = self[index]
        return slices

    def _read_now(self, index: int) -> Floats:
        try:
            values = np.asarray(self._variable[index], dtype=float).ravel()
        except (RuntimeError, OSError):
            values = np.array([np.nan])
        if not np.isfinite(values).all():
            raise InputError(f"{self._name}: its values are damaged. Write the file again.")
        return values


Slices = Floats | StoredSlices


def empty_slices(count: int, size: int) -> Slices:
    if 8 * count * size <= IN_MEMORY:
        return np.empty((count, size))
    import netCDF4

    handle, path = tempfile.mkstemp(prefix="hjb-", suffix=".nc")
    os.close(handle)
    with NETCDF_LOCK, failing_as_os_error():
        dataset = netCDF4.Dataset(path, "w")
        with contextlib.suppress(OSError):
            os.unlink(path)  # it lives on while open, and nothing is left however we end
        dataset.createDimension("elapsed", count)
        dataset.createDimension("node", size)
        dataset.createVariable(
            "value", "f8", ("elapsed", "node"), contiguous=True, fill_value=False
        )
        return StoredSlices(dataset, "the temporary file")


def slice_bytes(count: int, size: int) -> int:
    """The memory that `count` slices take while they are written and then read."""
    return 8 * size * (count if 8 * count * size <= IN_MEMORY else CACHED)


@contextlib.contextmanager
def failing_as_os_error() -> Any:
    """netCDF4 reports a full disk as a RuntimeError."""
    try:
        yield
    except RuntimeError as error:
        if not str(error).startswith("NetCDF"):
            raise
        raise OSError(f"{error}. The disk may be full") from None
