"""What a run hands back, and the ways to look at it."""
