"""The base of every other package: errors, settings, registries, plugins and safe reading."""
