"""The leaderboard: run a sweep, score it, and report it."""

from stl_gym.moved import former_names

__getattr__ = former_names(__name__)
