"""What the packages above may use beyond the public names. It is no part of the public API."""

from proxy._adjoint import costate_symbols, hamiltonian
from proxy._hindsight.slack import MOST_PATHS, Hindsight, NoSlack, hindsight_times
from proxy._pathwise import sweep_along_noise
