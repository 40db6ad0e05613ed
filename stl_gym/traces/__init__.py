"""Recorded traces: reading them, checking them, and explaining why one fails."""
