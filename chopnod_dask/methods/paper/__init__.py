"""The methods of Lenzen, Scherzer and Schindler 2005, and the framelet method of Cai et al. 2008.

The package calls them all "the paper's methods", after the first. docs/methods.md describes them.
"""
