"""Policies, all with Stable-Baselines3's `predict`."""

from stl_gym.policies.mixed_policy import MixedPolicy
from stl_gym.policies.model_policy import ModelPolicy
from stl_gym.policies.policy import Policy, UniformPolicy
from stl_gym.policies.table_policy import TablePolicy

__all__ = ["MixedPolicy", "ModelPolicy", "Policy", "TablePolicy", "UniformPolicy"]
