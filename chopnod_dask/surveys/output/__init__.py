"""The output folder of a survey, with its records and the tables that the user may edit there."""
