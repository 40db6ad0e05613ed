"""Readers of the files that traces come in. `files.read_file` picks one by a file's content."""
