"""Saved results: a ZIP archive of JSON and plain arrays, described in docs/saving.md."""
