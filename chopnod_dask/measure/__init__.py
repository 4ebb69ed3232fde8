"""What can be measured from the pixels alone: noise, throws and missing data."""
