"""Near-exact optima of missions in the plane, by dynamic programming on a mesh."""
