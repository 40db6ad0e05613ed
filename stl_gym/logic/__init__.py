"""Bounded discrete-time Signal Temporal Logic: syntax, semantics and the flag monitor."""
