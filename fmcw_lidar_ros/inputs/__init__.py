"""Errors that users read, checked settings, and text and YAML as people type them."""
