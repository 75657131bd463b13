"""The parts of the error estimate, one file for each cause. `measure/error_estimate.py` adds them up."""
