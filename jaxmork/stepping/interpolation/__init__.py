"""The polynomial that describes the inside of a step."""
