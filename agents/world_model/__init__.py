"""The oracle that learns the dynamics, and improves a policy through them."""
