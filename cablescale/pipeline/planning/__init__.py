"""What will be read and computed, and in which tasks.

Start at `plan`, which cuts each epoch into segments and spans. `costs` says what their tasks need, and `grouping`
chooses from that which segments share a task.
"""
