"""What a frame is made of: its beams, noise and background. The fit and photometry share this."""
