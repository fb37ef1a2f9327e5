"""Each paper's tables as cells and estimators, its published figures, and how closely ours must match them."""
