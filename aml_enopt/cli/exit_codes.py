"""What the command tells the shell."""

DONE = 0
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130
