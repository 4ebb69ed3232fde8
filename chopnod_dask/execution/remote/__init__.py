"""Running work on a cluster whose workers come and go. Only `roster` loads without `distributed`."""
