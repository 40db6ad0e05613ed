"""The file format of saved agents and policies."""
