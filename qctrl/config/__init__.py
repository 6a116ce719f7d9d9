"""Hydra: composing a config, explaining its errors, and launching. Nothing else imports Hydra."""
