"""From lag values to a checked, level-shared form."""
