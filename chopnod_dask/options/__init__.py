"""What users can set, each option declared once for the command, manifests and the library."""
