"""Solves outside the calling thread: in local processes, on an executor or on a cluster."""
