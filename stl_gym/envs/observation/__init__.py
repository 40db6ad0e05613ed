"""Observations as rows of numbers, with the time and the flags added."""

from stl_gym.moved import former_names

__getattr__ = former_names(__name__)
