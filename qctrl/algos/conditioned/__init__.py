"""`algo=conditioned`: a network that is told the parameter, trained on the exact gradient."""
