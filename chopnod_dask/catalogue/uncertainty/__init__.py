"""The error of a flux: by kriging on an output of the default method, and else from blank apertures."""
