"""Gymnasium environments whose observations carry a mission's flags."""
