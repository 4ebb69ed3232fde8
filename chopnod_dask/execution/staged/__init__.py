"""Iterations as tasks, which pass the state on in files. The paper's methods run so."""
