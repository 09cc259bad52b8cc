"""Execution of the analyses: devices, precision, batches, blocks and progress."""
