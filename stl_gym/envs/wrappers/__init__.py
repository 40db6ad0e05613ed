"""A mission on someone else's environment."""
