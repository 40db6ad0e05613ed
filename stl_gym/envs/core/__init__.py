"""What all environments with a mission share."""
