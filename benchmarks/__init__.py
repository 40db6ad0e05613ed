"""The leaderboard, and the scripts that reproduce the figures in the docs."""
