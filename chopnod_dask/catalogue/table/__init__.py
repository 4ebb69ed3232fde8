"""The catalogue as a whole: stacking the tables of its images, its file and its picture."""
