"""A Gaussian prior on the coefficients, learnt from the samples by the marginal likelihood."""
