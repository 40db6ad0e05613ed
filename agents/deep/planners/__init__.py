"""Rough plans through the automaton, from sampled moves alone, that shape the reward."""
