"""What every other package stands on: errors, settings, registries, and reading users' text."""
