"""Many steps: loops, step control, saving, events, differentiation and `solve`. Internal."""
