"""The steps that the command and the library share for photometry, plans and surveys."""
