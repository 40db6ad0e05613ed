"""From text to syntax trees: tokens, bounds, and the builder of nodes."""
