"""Policies and simulation."""

from hjb._paths.batches import BATCH
from hjb._paths.evaluation import Map
from hjb._paths.policies import Policy, as_policy, constant_policy
from hjb._paths.simulation import Paths, check_settings
