"""Scenes as text and as pictures. Nothing here is imported until something is drawn."""
