"""What a formula still asks of an episode: the subgoals that are due, and what must be kept.

It only guides training. Verdicts are the monitor's.
"""
