"""The signal temporal logic tree (sTLT): structure, set nodes and time coding."""
