"""What follows from an embedded cluster: the double occupancy, the spectra, the errors and the warnings."""
