"""Our own dynamics, apart from any mission."""
