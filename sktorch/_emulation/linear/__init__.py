"""Many parameters: a linear emulator with a smooth prior on its slopes, and its posterior."""
