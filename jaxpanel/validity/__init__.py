"""The validity record: every estimator, variance and test, simulated where its own assumptions hold."""
