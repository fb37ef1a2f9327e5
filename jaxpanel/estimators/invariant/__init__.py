"""Effects of regressors that do not vary over time: FEF, FEF-IV, FEVD and Hausman-Taylor (Pesaran and Zhou)."""
