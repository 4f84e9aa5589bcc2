"""What spans the layers: laws of all fits, compositions of transformations, and the docs."""
