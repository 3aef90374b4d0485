"""Controls and states as files for other programs."""
