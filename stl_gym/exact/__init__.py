"""Exact optima and exact evaluation, for environments whose dynamics are known."""
