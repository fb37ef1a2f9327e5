"""The steps of `fit_gmm`, and what follows such a fit."""
