"""The course of a run, in the command. `fleet` runs `cable` for each cable, and that runs the other stages."""
