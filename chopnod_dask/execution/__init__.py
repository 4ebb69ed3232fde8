"""Task graphs: the only layer that knows how the work is cut up and run."""
