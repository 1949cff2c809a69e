"""The default and the preset: compositions of components, and their refits."""
