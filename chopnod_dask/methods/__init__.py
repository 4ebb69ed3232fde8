"""This package holds the reconstruction methods, each written once as a step on a block of sky."""
