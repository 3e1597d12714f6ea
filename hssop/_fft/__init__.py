"""The ``"fft"`` method: a Toeplitz matrix as given, multiplied by FFT and solved superfast."""
