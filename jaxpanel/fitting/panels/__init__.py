"""The steps of `fit`, and what follows such a fit."""
