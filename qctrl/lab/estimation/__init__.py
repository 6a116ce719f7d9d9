"""The adaptive estimator: one posterior, one readout model, and two rules for the next round."""
