"""Newton's method, continuation, spectra and exact matrices."""
