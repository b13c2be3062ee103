"""The system file: its keys, and reading, checking and writing it."""
