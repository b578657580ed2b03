"""How data scatter about the model's output: one protocol, and a file for each kind."""
