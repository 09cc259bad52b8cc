"""Preprocessing of a recording into the filters' input signal, offline and causally."""
