"""The algorithm, as stages that turn a state into the next batch, and its outputs into a state.

    start -> (move -> mix)* -> posterior
    start -> learn* -> exact                        with an emulator
    start -> learn* -> handover -> mix -> ...       with one that is too poor

Each stage has ``propose(setup, state, rng)``, which sets the pending batch or passes on to another
stage, and ``absorb(setup, state, evaluated, rng)``. None calls the model, touches a file or prints.
"""
