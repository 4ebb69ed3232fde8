"""What to measure: tables of positions and regions, and the masks that they become on an image."""
