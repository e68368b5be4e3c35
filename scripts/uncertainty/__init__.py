"""The measurements of docs/uncertainty.md."""
