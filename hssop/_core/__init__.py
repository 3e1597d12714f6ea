"""Types, checks and policies that the rest of the package builds on."""
