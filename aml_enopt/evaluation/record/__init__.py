"""A run on disk: its format, how it is written, and how a method is answered from it."""
