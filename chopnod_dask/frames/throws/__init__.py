"""The beam pattern that a frame's own sources show, or none. docs/throws.md describes the test."""
