"""The aperiodic fit's errors on known scenes, and its agreement with specparam on real EEG."""

from experiments.aperiodic import confounds, real, simulated
from experiments.harness import main

if __name__ == "__main__":
    main(exponents=real.experiment, scenes=simulated.experiment, confounds=confounds.experiment)
