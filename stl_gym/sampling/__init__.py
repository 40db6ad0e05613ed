"""What learners and evaluations are told about an environment, and how they step it."""
