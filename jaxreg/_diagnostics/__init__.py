"""How far to trust a fit. The public names are in `jaxreg.diagnostics`."""
