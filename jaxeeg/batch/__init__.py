"""Batch analysis of many recordings, in this process or on a Dask cluster."""
