"""Oracles for finitely many observations and actions."""

from stl_gym.moved import former_names

__getattr__ = former_names(__name__)
