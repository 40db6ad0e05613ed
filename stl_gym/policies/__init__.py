"""Policies, all with Stable-Baselines3's `predict`."""

from stl_gym.policies.base import Policy, UniformPolicy
from stl_gym.policies.mixture import MixedPolicy
from stl_gym.policies.model import ModelPolicy
from stl_gym.policies.table import TablePolicy

__all__ = ["MixedPolicy", "ModelPolicy", "Policy", "TablePolicy", "UniformPolicy"]
