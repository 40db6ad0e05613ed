"""Many copies of a task, stepped as arrays."""
