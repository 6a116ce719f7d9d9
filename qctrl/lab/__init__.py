"""Everything that works with an experiment's counts: tuning a pulse, and estimation."""
