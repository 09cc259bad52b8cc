"""Rerun all five papers."""

from experiments import (
    adaptive_bandpass,
    informed_kalman,
    kalman_smoother,
    pole_tracking,
    prediction,
)
from experiments.harness import main

if __name__ == "__main__":
    papers = kalman_smoother, pole_tracking, informed_kalman, prediction, adaptive_bandpass
    main(**{paper.__name__.rpartition(".")[2]: paper.experiment for paper in papers})
