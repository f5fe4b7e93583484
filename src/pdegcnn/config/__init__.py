"""The schema, YAML and overrides, and building what a config names."""
