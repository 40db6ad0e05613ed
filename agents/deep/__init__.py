"""Stable-Baselines3, and any other learner with `learn` and `predict`, as an oracle."""
