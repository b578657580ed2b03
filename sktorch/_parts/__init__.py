"""The replaceable parts of a level: preconditioner, mover and kernel."""
