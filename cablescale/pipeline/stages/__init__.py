"""The course of a run, in the command. Start at `fleet`, which runs `cable` for each cable.

For each epoch, `cable` goes through `calibrating`, `scanning` (pass 1), `searching` (pass 2) and `describing`
(pass 3), and then matches `vessels`. `fleet` ends with `map_pictures`, `closeups` and `publishing`.
"""
