"""From a problem file or Python tables to a checked description."""
