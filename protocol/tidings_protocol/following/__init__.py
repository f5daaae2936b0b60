"""A whole publisher as one tree: its feed of changes, and listings."""
