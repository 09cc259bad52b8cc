"""Detection of the intervals in which a signal departs from its autoregressive model."""
