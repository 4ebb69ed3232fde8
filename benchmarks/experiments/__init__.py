"""The experiments of Lenzen, Scherzer and Schindler 2005, on scenes of our own."""
