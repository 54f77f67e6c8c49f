"""`spectrogram`: a sparse picture of a signal over time and frequency."""
