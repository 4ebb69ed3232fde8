"""The methods of Lenzen, Scherzer and Schindler 2005, and the framelet method of Chan et al."""
