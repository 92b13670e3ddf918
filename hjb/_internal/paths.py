"""Policies and simulation."""

from hjb._paths.batches import BATCH
from hjb._paths.evaluation import Map
from hjb._paths.mesh import divided
from hjb._paths.policies import Policy, as_policy, constant_policy
from hjb._paths.rates import spectral_radii
from hjb._paths.simulation import Paths, check_settings
from hjb._paths.step_choice import lean_mesh
