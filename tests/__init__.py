"""The folders mirror those of `jaxreg`. `library` and `devices` hold what spans all of them."""
