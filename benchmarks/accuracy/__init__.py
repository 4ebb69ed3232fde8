"""The accuracy figures of the README and the manual."""
