"""What each instrument's files mean: how to form the chop-nod difference, its scale and its throw."""
